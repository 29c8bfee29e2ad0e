"""The table of credible sets."""

import pickle

import numpy as np
import pandas as pd
import pytest

from tests.support.cli import run
from tests.support.data import linked_counts, read_tsv
from tests.support.paths import ROOT
from tests.support.planted import SPACING, findings, traits_of


@pytest.fixture(scope="module")
def planted():
    """SNP 5 is causal. SNPs 6 and 7 are its copies, and 7 counts the other allele."""
    rng = np.random.default_rng(1)
    counts = linked_counts(rng, 600, 25, 0.5)
    counts[:, 6], counts[:, 7] = counts[:, 5], 2 - counts[:, 5]
    counts[:, 8] = np.where(rng.random(600) < 0.02, counts[:, 20], counts[:, 5])
    return counts, findings(counts, traits_of(rng, counts, {5: 60}))


def test_copies_share_the_probability_and_correlations_are_numpys(planted):
    counts, found = planted
    credible = found.credible
    assert " ".join(credible.columns[:5]) == "signal snp chrom pos probability"
    assert credible["snp"].tolist() == found.signals["credible_snps"][0].split(",")
    assert 0.95 <= credible["probability"].sum() <= 1 + 1e-9
    copies = credible.set_index("snp").loc[["rs5", "rs6", "rs7"]]
    np.testing.assert_allclose(copies["probability"], copies["probability"].mean(), rtol=1e-3)
    assert np.diff(copies["pos"]).tolist() == [SPACING] * 2
    columns, lead = credible["snp"].str[2:].astype(int), int(found.signals["lead_snp"][0][2:])
    expected = np.corrcoef(counts.T)[lead, columns]
    np.testing.assert_allclose(credible["r_lead"], expected, atol=1e-4)


def test_findings_still_unpack_as_five_tables(planted):
    found = planted[1]
    assert len(found) == len(found._fields) == 5
    for copy in (pickle.loads(pickle.dumps(found)), found._replace(masks=None)):
        pd.testing.assert_frame_equal(copy.credible, found.credible)


def test_a_set_from_release_0_2_0_has_only_its_names(tmp_path):
    stored = ROOT / "tests/data/0.2.0/common"
    run("merge", f"{stored}.assoc.tsv", "--no-report", "--out", tmp_path / "m")
    credible = read_tsv(tmp_path / "m.credible.tsv")
    assert ",".join(credible["snp"]) == ",".join(read_tsv(f"{stored}.loci.tsv")["credible_snps"])
    assert credible["probability"].isna().all()
