"""Recognise a model's training samples by salted digests of their IDs."""

import hashlib

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gwas_brrr.arrays import Bools, Floats
from gwas_brrr.io.model_file import SavedModel


def training_digests(samples: pd.DataFrame, frequencies: Floats) -> NDArray[np.uint64]:
    """Digest the IIDs, which outlast a change of format; with FIDs only if IIDs repeat."""
    return np.sort(_digests(samples, frequencies, not samples["iid"].is_unique))


def were_trained_on(model: SavedModel, samples: pd.DataFrame) -> Bools:
    assert model.validation
    found = (_digests(samples, model.frequencies, has_fid) for has_fid in (False, True))
    return np.asarray(np.isin(list(found), model.validation.sample_digests).any(axis=0))


def _digests(samples: pd.DataFrame, frequencies: Floats, has_fid: bool) -> NDArray[np.uint64]:
    # The salt differs between models, so that two cannot be compared for common samples.
    salt = hashlib.sha256(frequencies.astype("<f8").tobytes()).digest()
    names = samples["fid"] + "\t" + samples["iid"] if has_fid else samples["iid"]
    words = (hashlib.blake2b(name.encode(), digest_size=8, key=salt).digest() for name in names)
    return np.frombuffer(b"".join(words), dtype="<u8")
