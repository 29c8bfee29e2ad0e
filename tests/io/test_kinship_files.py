"""Square matrices with names, in the forms that R, pandas, GAPIT and TASSEL write."""

import numpy as np
import pandas as pd
import pytest

from gwas_brrr import InputError
from gwas_brrr.io.kinship.dense import open_kinship

ROOT = np.random.default_rng(1).normal(size=(5, 9))
MATRIX = (ROOT @ ROOT.T).round(3)
GENOTYPED = pd.DataFrame({"fid": "0", "iid": list("12345")})
FORMS = {
    "GAPIT": lambda table: table.to_csv(header=False),
    "pandas": lambda table: table.to_csv(),
    "corner": lambda table: table.rename_axis("taxa").to_csv(sep="\t"),
    "R table": lambda table: table.to_csv(sep=" ", index_label=False, quoting=2),
    "R names": lambda table: table.add_prefix("X").to_csv(),
    "header alone": lambda table: table.to_csv(sep="\t", index=False),
    "columns in another order": lambda table: table.iloc[:, ::-1].to_csv(),
    "decimal commas": lambda table: table.to_csv(sep=";", decimal=","),
    "TASSEL": lambda table: (
        "##Matrix_Type=Centered_IBS\n5\n" + table.to_csv(sep="\t", header=False)
    ),
}


@pytest.mark.parametrize("names", [list("31524"), list("caebd")], ids=["numbered", "named"])
@pytest.mark.parametrize("form", FORMS)
def test_named_matrices(tmp_path, form, names):
    (tmp_path / "k").write_text(FORMS[form](pd.DataFrame(MATRIX, names, names)))
    file = open_kinship(tmp_path / "k", GENOTYPED, "g")
    assert file.ids.iids == names
    np.testing.assert_allclose(file.read(np.array([4, 0])), MATRIX[[4, 0]][:, [4, 0]], rtol=1e-6)


def test_whole_numbers_are_not_taken_for_names(tmp_path):
    np.savetxt(tmp_path / "k", np.eye(5), "%d", ",")
    assert (open_kinship(tmp_path / "k", GENOTYPED, "g").read(np.arange(5)) == np.eye(5)).all()
    np.savetxt(tmp_path / "k", np.eye(5)[1:], "%d")
    with pytest.raises(InputError, match="wrong size"):
        open_kinship(tmp_path / "k", GENOTYPED, "g").read(np.arange(5))


@pytest.mark.parametrize("first", ["control control", "sample sample", "0 ID"])
def test_the_first_sample_of_an_id_file_may_have_any_name(tmp_path, first):
    (tmp_path / "k.grm.id").write_text(f"{first}\n1 1\n2 2\n")
    (tmp_path / "k.grm.bin").touch()
    assert open_kinship(tmp_path / "k", GENOTYPED, "g").ids.iids == [first.split()[1], "1", "2"]
