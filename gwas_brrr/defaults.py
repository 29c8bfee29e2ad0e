"""Default settings, in one light module so that ``--help`` can show them without NumPy."""

from typing import Final

NOISE_MODELS: Final = ("latent", "independent", "both", "none", "correlated")
RANK: Final = 10
SNR: Final = 1 / 30
SHRINKAGE: Final = (10.0, 4.0)
HIDDEN_VARIANCE: Final = 1.0
CHAINS: Final = 4
ITERATIONS: Final = 1000
THIN: Final = 10
SEED: Final = 1

MAF: Final = 0.01
RARE_MAF: Final = 0.01
RARE_WEIGHTS: Final = (1.0, 25.0)
POOL_MAC: Final = 10
GENO: Final = 0.1
MAX_TRAIT_MISSING: Final = 0.5
MIXTURE_TRAIT_MISSING: Final = 0.95
TRANSFORMS: Final = ("rint", "none")
REGION_FORMATS: Final = (
    "bed",
    "plink",
    "magma-loc",
    "gtf",
    "magma-annot",
    "set-list",
    "refflat",
    "saige-group",
)

WINDOW_KB: Final = 100.0  # about a gene with its flanks
SCAN_PERMUTATIONS: Final = 1000
PERMUTE_BELOW: Final = 1e-3

P_VALUE_METHODS: Final = ("lm", "cca", "multi_snp", "one_snp", "omnibus")
POWER_METHODS: Final = ("latent", "independent", "lm", "cca")
POWER_PERMUTATIONS: Final = 100
POWER_CHAINS: Final = 10
POWER_TOP: Final = 5

SNR_GRID: Final = (1 / 100, 1 / 60, 1 / 30, 1 / 15, 1 / 7.5, 1.0, 2.0, 10.0, 100.0)
RANK_GRID: Final = (5, 10, 15)
FOLDS: Final = 5
FIT_METHODS: Final = ("auto", "mixture", *NOISE_MODELS, "ridge")
QUICK_METHODS: Final = ("mean", "latent", "independent", "none", "ridge", "blm", "auto")
SLOW_METHODS: Final = (
    "mixture", "both", "correlated", "latent-sampled-rank", "multitask", "krr-linear",
    "krr-gaussian", "gflasso",
)  # fmt: skip
MIN_MATCH: Final = 0.5
