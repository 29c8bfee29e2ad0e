"""Gene models and declared BED, against spans worked out from each format's specification."""

import gzip

import pytest

from gwas_brrr import InputError
from gwas_brrr.io.regions.files import read_regions


def spans(tmp_path, name, content):
    packed = gzip.compress(content.encode()) if name.endswith("gz") else content.encode()
    (tmp_path / name).write_bytes(packed)
    regions = read_regions(tmp_path / name, None, ["1"])
    return [(one.name, one.alias or one.chrom, one.start, one.end) for one in regions]


def features(*lines):
    return "".join("{}\tx\t{}\t{}\t{}\t.\t+\t.\t{}\n".format(*line) for line in lines)


TAIL = "\t210\t290\t1\t199,\t300,"
FORMS = {
    "table.txt": "#chrom\tchromStart\tchromEnd\tname\n1\t199\t400\tG\n",
    "track.txt": "track name=genes\n1\t199\t400\tG\n",
    "a.bed.bgz": "1\t199\t400\tG\n",
    "a.bed.txt": "1\t199\t400\tG\n",
    "a.bed6": "1\t199\t400\tG\t0\t+\n",
    "chosen.tsv": "#geneName\tchrom\ttxStart\ttxEnd\nG\t1\t199\t400\n",
    "refFlat.txt": f"G\tNM_1\t1\t+\t199\t300{TAIL}\nG\tNM_2\t1\t+\t250\t400{TAIL}\n",
    "refGene.txt": f"585\tNM_1\t1\t-\t199\t400{TAIL}\t0\tG\tcmpl\tcmpl\t0,\n",
    "exons.gtf": features(
        ("1", "exon", 200, 250, 'gene_id "E"; transcript_id "T1"; gene_name "G";'),
        ("1", "exon", 350, 400, 'gene_id "E"; transcript_id "T2"; gene_name "G";'),
    ),
    "transcripts.gff3": features(
        ("1", "mRNA", 200, 400, "ID=T1;geneID=G"), ("1", "exon", 200, 250, "Parent=T1")
    ),
    "refseq.gff": features(
        ("NC_037328.1", "region", 1, 900, "ID=x;chromosome=1;genome=chromosome"),
        ("NC_037328.1", "gene", 200, 400, "ID=gene-G;Name=G"),
        ("NC_037328.1", "mRNA", 200, 400, "ID=rna-1;Parent=gene-G;gene=G"),
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms(tmp_path, name):
    assert spans(tmp_path, name, FORMS[name]) == [("G", "1", 200, 400)]


def test_every_kind_of_gene_and_no_transcript(tmp_path, caplog):
    caplog.set_level("INFO")
    content = features(
        ("1", "gene", 1, 2, "ID=gene:A;Name=A"),
        ("1", "ncRNA_gene", 3, 4, "ID=gene:B;Name=B"),
        ("1", "lnc_RNA", 3, 4, "ID=transcript:T;Parent=gene:B"),
        ("1", "pseudogene", 5, 6, "ID=gene:C;Name=C"),
        ("1", "pseudogene", 5, 6, "ID=transcript:U;Parent=gene:C"),
        ("NW_1", "region", 1, 9, "ID=NW_1;chromosome=1;genome=genomic"),
        ("NW_1", "gene", 7, 8, "Name=D"),
    )
    assert [" ".join(one[:2]) for one in spans(tmp_path, "a.gff3", content)] == [
        *("A 1", "B 1", "C 1"),
        "D NW_1",  # A scaffold's positions are not those of its chromosome.
    ]
    assert "2 gene, 1 ncRNA_gene, 1 pseudogene" in caplog.text


def test_a_gene_without_its_line_and_with_a_distant_copy(tmp_path):
    content = features(
        ("1", "gene", 1, 20, 'gene_id "A";'),
        ("1", "exon", 1, 9, 'gene_id "A"; transcript_id "T";'),
        ("1", "exon", 30, 40, 'gene_id "AB"; transcript_id "U";'),
        ("1", "exon", 9_000_030, 9_000_040, 'gene_id "AB"; transcript_id "U_dup1";'),
    )
    expected = [("A", "1", 1, 20), ("AB", "1", 30, 40), ("AB", "1", 9_000_030, 9_000_040)]
    assert spans(tmp_path, "a.gtf", content) == expected


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    assert [one[0] for one in spans(tmp_path, "r.bed", "#made 1 2 A\n#REF! 1 2 B\n")] == ["B"]


def test_an_unknown_format_is_said_once(tmp_path, caplog):
    caplog.set_level("INFO")
    with pytest.raises(InputError, match=r"holds no regions.*bed, plink, .*refflat"):
        spans(tmp_path, "odd", "G one two\nH three four\n")
    assert not caplog.text
