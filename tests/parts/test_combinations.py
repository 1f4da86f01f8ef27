"""The manual's table of combinations is the registry's, and all else is refused with a reason."""

import itertools
import re

import numpy as np
import pytest

import torchstatvar as tsv
from tests.test_docs import ROOT
from torchstatvar.parts import MODELS

TABLE = tsv.data.example_table().diff()[1:41]
GAPPY = TABLE.mask(np.arange(120).reshape(40, 3) == 50)


def manual():
    """By law, the table's cells under their headings."""
    section = (ROOT / "docs" / "models.md").read_text().split("## What combines with what")[1]
    lines = [x for x in section.split("\n## ")[0].splitlines() if x.startswith("|")]
    head, _, *rows = ([cell.strip() for cell in x.split("|")[1:-1]] for x in lines)
    return {row[0].strip("`"): dict(zip(head, row, strict=True)) for row in rows}


def arguments(row):
    """The first choice that a row names."""
    choices = re.findall("`(.*?)`", row["Chosen by"])
    return eval(f"dict({''.join(choices[:1])})", dict(vars(tsv.priors)))


def also_with(row):
    return set(re.findall("`(.*?)`", row["Also with"]))


def test_every_model_has_a_row():
    assert set(manual()) == {model.law.kind for model in MODELS}


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
def test_a_row_says_what_its_model_takes(model):
    row = manual()[model.law.kind]
    for method in ("nuts", "svi", "mle"):
        assert (row[f"`{method}`"] not in ("no", "own sampler")) == (method in model.engines)
    assert (row["`nuts`"] == "own sampler") == ("exact" in model.engines)
    ticked = {feature for feature in ("gaps", "exog") if row[f"`{feature}`"] != "no"}
    assert ticked | also_with(row) == set(model.takes)


def refused():
    for law, row in manual().items():
        chosen = arguments(row)
        for method in ("svi", "mle"):
            if (cell := row[f"`{method}`"]) in ("no", "without gaps"):
                data = TABLE if cell == "no" else GAPPY
                yield pytest.param(data, chosen | {"method": method}, id=f"{law}-{method}")
        if row["`gaps`"] == "no":
            yield pytest.param(GAPPY, chosen, id=f"{law}-gaps")
    for first, second in itertools.combinations(manual().values(), 2):
        one, other = arguments(first), arguments(second)
        allowed = also_with(first) & other.keys() or also_with(second) & one.keys()
        if one and other and not (allowed or one.keys() & other.keys()):
            yield pytest.param(TABLE, one | other, id="-".join(one | other))


@pytest.mark.parametrize(("data", "options"), list(refused()))
def test_what_the_table_leaves_out_is_refused_with_a_reason(data, options):
    with pytest.raises(ValueError, match=r"cannot be (combined with|fitted by)") as error:
        tsv.fit(data.assign(id=np.arange(40) // 20) if "member" in options else data, 1, **options)
    assert not re.search("Leave one of them out|Choose from", str(error.value))
