"""X'X for a gene. BLAS takes twice as long on so few, so long rows."""

import numpy as np

from gwas_brrr.arrays import Floats, Singles
from gwas_brrr.jit import summing_kernel

_MAX_ROWS = 128  # From here on BLAS is as fast.
_STRETCH = 2048  # Samples summed in single precision at a time; all rows' stretches stay in cache.


def gram_matrix(x: Singles) -> Floats:
    """``x @ x.T``."""
    if len(x) > _MAX_ROWS:
        return (x @ x.T).astype(np.float64)
    return _in_blocks(x)


@summing_kernel
def _in_blocks(x: Singles) -> Floats:
    """Four rows against four, which keeps 16 sums in registers; the edge repeats the last row."""
    last, out = len(x) - 1, np.zeros((len(x), len(x)))
    for start in range(0, x.shape[1], _STRETCH):
        part = slice(start, start + _STRETCH)
        for i in range(0, len(x), 4):
            a, b = x[i, part], x[min(i + 1, last), part]
            c, d = x[min(i + 2, last), part], x[min(i + 3, last), part]
            for j in range(0, i + 1, 4):
                p, q = x[j, part], x[min(j + 1, last), part]
                r, t = x[min(j + 2, last), part], x[min(j + 3, last), part]
                ap = aq = ar = at = bp = bq = br = bt = np.float32(0)
                cp = cq = cr = ct = dp = dq = dr = dt = np.float32(0)
                for k in range(len(a)):
                    ap, bp = ap + a[k] * p[k], bp + b[k] * p[k]
                    cp, dp = cp + c[k] * p[k], dp + d[k] * p[k]
                    aq, bq = aq + a[k] * q[k], bq + b[k] * q[k]
                    cq, dq = cq + c[k] * q[k], dq + d[k] * q[k]
                    ar, br = ar + a[k] * r[k], br + b[k] * r[k]
                    cr, dr = cr + c[k] * r[k], dr + d[k] * r[k]
                    at, bt = at + a[k] * t[k], bt + b[k] * t[k]
                    ct, dt = ct + c[k] * t[k], dt + d[k] * t[k]
                sums = (ap, aq, ar, at, bp, bq, br, bt, cp, cq, cr, ct, dp, dq, dr, dt)
                for entry in range(16):
                    row, column = i + entry // 4, j + entry % 4
                    if column <= row <= last:
                        out[column, row] = out[row, column] = out[row, column] + sums[entry]
    return out
