"""Compiled coordinate descent on a quadratic model plus a piecewise quadratic penalty.

`table` is the penalty's `Needs.table`. Block g holds the columns starts[g]:starts[g + 1], and has
the lambda `lam[g]` for its sparse part and the ridge weight `ridge[g]`. Row j of `limits` holds the
lower and upper bound of column j, which are finite only if it is a block by itself.
"""

import math

import numpy as np

from penreg._compiling import helper, inlined, kernel
from penreg._typing import Array

_INNER_STEPS, _PATIENT_SWEEPS = 4, 16


@inlined
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@inlined
def _add_multiple(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@inlined
def _norm(values: Array, first: int, end: int) -> float:
    size = abs(values[first])
    for j in range(first + 1, end):
        size = math.sqrt(size * size + values[j] * values[j])
    return size


@inlined
def _clipped(value: float, limits: Array, j: int) -> float:
    return min(max(value, limits[j, 0]), limits[j, 1])


@inlined
def _is_stopped(value: float, gradient: float, limits: Array, j: int) -> bool:
    """Whether going downhill would cross a bound at once."""
    return value <= limits[j, 0] if gradient > 0 else value >= limits[j, 1]


@inlined
def _is_inside(b: Array, first: int, end: int, limits: Array) -> bool:
    """Whether a block is neither at zero nor at a bound."""
    return _norm(b, first, end) > 0 and limits[first, 0] < b[first] < limits[first, 1]


@inlined
def _piece(table: Array, size: float, lam: float) -> int:
    piece = 0
    while piece + 1 < table.shape[1] and size >= table[0, piece + 1] * lam:
        piece += 1
    return piece


@helper
def _penalty(table: Array, b: Array, starts: Array, lam: Array, ridge: Array) -> float:
    total = 0.0
    for g in range(len(lam)):
        size = _norm(b, starts[g], starts[g + 1])
        if size > 0:
            k = _piece(table, size, lam[g])
            total += (table[3, k] * lam[g] + table[1, k] * size) * lam[g]
            total += 0.5 * (table[2, k] + ridge[g]) * size * size
    return total


@inlined
def _downhill(table: Array, size: float, pull: float, curvature: float, lam: float) -> float:
    """The first minimum downhill from `size` of curvature * t^2 / 2 - pull * t + p(t), t >= 0.

    Going only downhill lowers the objective whether or not it is convex.
    """
    k = _piece(table, size, lam)
    rising = (curvature + table[2, k]) * size + table[1, k] * lam - pull
    if rising == 0:
        return size
    while True:
        bend, rest = curvature + table[2, k], pull - table[1, k] * lam
        if rising > 0:
            edge = table[0, k] * lam
            if bend * edge < rest:
                return rest / bend if bend > 0 else size
            if k == 0:
                return 0.0
            k -= 1
        else:
            if k + 1 == table.shape[1]:
                return rest / bend if bend > 0 else size
            edge = table[0, k + 1] * lam
            if bend * edge > rest:
                return rest / bend if bend > 0 else size
            k += 1
        size = edge


@inlined
def _update_block(
    table: Array, b: Array, gradient: Array, first: int, end: int,
    curvature: float, lam: float, ridge: float, limits: Array, change: Array,
) -> bool:  # fmt: skip
    """Lower the objective in one block, whose Hessian is at most `curvature`; `change` gets the move."""
    agreement = 0.0
    for j in range(first, end):
        change[j] = curvature * b[j] - gradient[j]
        agreement += change[j] * b[j]
    pull = _norm(change, first, end)
    size = _norm(b, first, end) if agreement > 0 else 0.0
    scale = 0.0
    if pull > 0:
        scale = _downhill(table, size, pull, curvature + ridge, lam) / pull
    moved = False
    for j in range(first, end):
        new = _clipped(scale * change[j], limits, j)
        change[j] = new - b[j]
        b[j] = new
        moved |= change[j] != 0
    return moved


@helper
def _violation(
    table: Array, b: Array, gradient: Array, starts: Array, lam: Array, ridge: Array, limits: Array
) -> float:
    worst = 0.0
    for g in range(len(lam)):
        first, end = starts[g], starts[g + 1]
        size = _norm(b, first, end)
        if size > 0 and end - first == 1:
            k = _piece(table, size, lam[g])
            slope = table[1, k] * lam[g] + (table[2, k] + ridge[g]) * size
            unbalanced = gradient[first] + math.copysign(slope, b[first])
            if abs(unbalanced) > worst and not _is_stopped(b[first], unbalanced, limits, first):
                worst = abs(unbalanced)
        elif size > 0:
            k = _piece(table, size, lam[g])
            sigma = table[1, k] * lam[g] / size + table[2, k] + ridge[g]
            total = 0.0
            for j in range(first, end):
                total += (gradient[j] + sigma * b[j]) ** 2
            worst = max(worst, math.sqrt(total))
        else:
            excess = _norm(gradient, first, end) - table[1, 0] * lam[g]
            if excess > worst and not _is_stopped(0.0, gradient[first], limits, first):
                worst = excess
    return worst


@helper
def _factorize(M: Array) -> int:
    """Overwrite the lower triangle with Cholesky's factor, up to the first row that has no positive pivot.

    Returns that row. Four rows are taken at once, which keeps the processor's multipliers busy.
    """
    k = len(M)
    for first in range(0, k, 4):
        shared = first if first + 4 <= k else 0
        for j in range(shared):
            a = b = c = d = 0.0
            for m in range(j):
                a += M[first, m] * M[j, m]
                b += M[first + 1, m] * M[j, m]
                c += M[first + 2, m] * M[j, m]
                d += M[first + 3, m] * M[j, m]
            inverse = 1 / M[j, j]
            M[first, j], M[first + 1, j] = (M[first, j] - a) * inverse, (M[first + 1, j] - b) * inverse
            M[first + 2, j] = (M[first + 2, j] - c) * inverse
            M[first + 3, j] = (M[first + 3, j] - d) * inverse
        for i in range(first, min(first + 4, k)):
            for j in range(shared, i + 1):
                rest = M[i, j]
                for m in range(j):
                    rest -= M[i, m] * M[j, m]
                if j == i and rest <= 1e-14 * abs(M[i, i]):
                    return i
                M[i, j] = math.sqrt(rest) if j == i else rest / M[j, j]
    return k


@helper
def _solve_or_escape(M: Array, x: Array) -> bool:
    """Overwrite x with M^-1 x by Cholesky. If M is not positive definite, return False and leave in x
    a downhill direction along which the quadratic is concave, and so has no minimum."""
    k, last = len(x), _factorize(M)
    y = np.zeros(k)
    for i in range(last):
        y[i] = (x[i] - _dot(M[i, :i], y[:i])) / M[i, i] if last == k else -M[last, i]
    for i in range(last - 1, -1, -1):
        y[i] /= M[i, i]
        _add_multiple(y[:i], -y[i], M[i, :i])
    if last < k:
        y[last] = 1.0
    sign = 1.0 if last == k or _dot(x, y) > 0 else -1.0
    for i in range(k):
        x[i] = sign * y[i]
    return last == k


@helper
def _newton_direction(
    table: Array, H: Array, b: Array, gradient: Array, starts: Array, lam: Array, ridge: Array,
    limits: Array, step: Array,
) -> bool:  # fmt: skip
    """Fill `step` with the Newton step over the blocks that are inside; False if it is an escape instead."""
    index = np.zeros(len(b), np.int64)
    count = 0
    for g in range(len(lam)):
        if _is_inside(b, starts[g], starts[g + 1], limits):
            for j in range(starts[g], starts[g + 1]):
                index[count] = j
                count += 1
    M, x = np.zeros((count, count)), np.zeros(count)
    for i in range(count):
        source, row = H[index[i]], M[i]
        for j in range(i + 1):
            row[j] = source[index[j]]
    i = 0
    for g in range(len(lam)):
        first, end = starts[g], starts[g + 1]
        if _is_inside(b, first, end, limits):
            size = _norm(b, first, end)
            k = _piece(table, size, lam[g])
            turning, bend = table[1, k] * lam[g] / size, table[2, k] + ridge[g]
            for j in range(first, end):
                x[i] = -gradient[j] - (turning + bend) * b[j]
                M[i, i] += bend
                if end - first > 1:
                    M[i, i] += turning
                    for other in range(first, j + 1):
                        M[i, i - j + other] -= turning * b[j] * b[other] / size**2
                i += 1
    definite = _solve_or_escape(M, x)
    for i in range(count):
        step[index[i]] = x[i]
    return definite


@helper
def _change_at(
    table: Array, H: Array, b: Array, gradient: Array, starts: Array, lam: Array, ridge: Array,
    limits: Array, step: Array, to_zero: Array, length: float, trial: Array, pushed: Array,
) -> float:  # fmt: skip
    """The loss's change plus the penalty at trial = b + length * step, in which blocks stop at zero
    and at their bounds."""
    for g in range(len(lam)):
        for j in range(starts[g], starts[g + 1]):
            trial[j] = 0.0 if to_zero[g] <= length else _clipped(b[j] + length * step[j], limits, j)
            pushed[j] = 0.0
    for j in range(len(b)):
        if trial[j] != b[j]:
            _add_multiple(pushed, trial[j] - b[j], H[j])
    total = _penalty(table, trial, starts, lam, ridge)
    for j in range(len(b)):
        total += (gradient[j] + 0.5 * pushed[j]) * (trial[j] - b[j])
    return total


@helper
def _exact_step(
    table: Array, H: Array, b: Array, gradient: Array, starts: Array, lam: Array, ridge: Array, limits: Array
) -> bool:
    """Jump to the minimum over the nonzero blocks, which is exact while none changes its piece.

    Failing that, go downhill from the first change of piece. Returns whether to try again.
    """
    step, trial, pushed = np.zeros(len(b)), np.zeros(len(b)), np.zeros(len(b))
    definite = _newton_direction(table, H, b, gradient, starts, lam, ridge, limits, step)
    to_zero, to_edge, furthest = np.zeros(len(lam)), np.inf, 1.0 if definite else np.inf
    for g in range(len(lam)):
        first, end = starts[g], starts[g + 1]
        size = _norm(b, first, end)
        to_zero[g], ahead = np.inf, limits[first, int(step[first] > 0)]
        if step[first] != 0 and abs(ahead) < np.inf:
            to_bound = (ahead - b[first]) / step[first] * (1 + 1e-12)
            furthest, to_edge = min(furthest, to_bound), min(to_edge, to_bound)
        if size > 0 and lam[g] > 0:
            k = _piece(table, size, lam[g])
            outward = _dot(step[first:end], b[first:end]) / size
            if outward < 0:
                to_zero[g] = -size / outward
                furthest = min(furthest, to_zero[g])
                to_edge = min(to_edge, to_zero[g], (table[0, k] * lam[g] * (1 - 1e-9) - size) / outward)
            elif outward > 0 and k + 1 < table.shape[1]:
                to_edge = min(to_edge, (table[0, k + 1] * lam[g] * (1 + 1e-9) - size) / outward)
    lowest, best = _penalty(table, b, starts, lam, ridge) * (1 + 1e-15), 0.0
    length, latest = 1.0 if definite else min(to_edge, furthest), 0.0
    for attempt in range(40):
        if length == np.inf:
            break
        value = _change_at(
            table, H, b, gradient, starts, lam, ridge, limits, step, to_zero, length, trial, pushed
        )
        latest = length
        if value <= lowest:
            lowest, best = value, length
            if length >= furthest:
                break
            length = min(3 * length, furthest)
        elif best > 0 or attempt > 6:
            break
        else:
            length = min(to_edge, furthest) if definite and attempt == 0 and to_edge < 1 else length / 3
    if best == 0:
        return False
    if latest != best:
        _change_at(table, H, b, gradient, starts, lam, ridge, limits, step, to_zero, best, trial, pushed)
    for j in range(len(b)):
        b[j] = trial[j]
        gradient[j] += pushed[j]
    return to_edge <= best


@helper
def _curvatures(H: Array, starts: Array) -> Array:
    """A bound on each block's largest eigenvalue (Gershgorin's)."""
    bounds = np.zeros(len(starts) - 1)
    for g in range(len(bounds)):
        for j in range(starts[g], starts[g + 1]):
            total = 0.0
            for other in range(starts[g], starts[g + 1]):
                total += abs(H[j, other])
            bounds[g] = max(bounds[g], total)
    return bounds


@helper
def _extrapolate(H: Array, b: Array, gradient: Array, before: Array, share: float, limits: Array) -> None:
    """Repeat this share of the move from `before`, stopping at zero. A lasso path is mostly straight."""
    for j in range(len(b)):
        new = _clipped(b[j] + share * (b[j] - before[j]), limits, j)
        new = new if new * b[j] > 0 else 0.0
        if new != b[j]:
            move, b[j] = new - b[j], new
            for other in range(len(b)):
                gradient[other] += move * H[j, other]


@kernel
def descend(
    table: Array, hessians: Array, origins: Array, gradients: Array, starts: Array, penalty_weights: Array,
    limits: Array, sparse_lams: Array, ridge_lams: Array, enough: float, reduction: float, max_sweeps: int,
    coefs: Array, report: Array,
) -> None:  # fmt: skip
    """At lambda i, minimize the model with hessians[i] that has gradients[i] at origins[i].

    Where those run out, the last model serves on, each fit starting from the one before. A lambda is done
    once its violation is at most `enough`, or `reduction` times the first. Row i of `coefs` gets its
    solution; of `report`, the violation before and after, the sweeps, and the penalty before and after.
    """
    p, count, is_convex = coefs.shape[1], len(penalty_weights), table.shape[1] == 1
    b, gradient, change = np.zeros(p), np.zeros(p), np.zeros(p)
    lam, ridge, curvatures = np.zeros(count), np.zeros(count), np.zeros(count)
    for i in range(len(sparse_lams)):
        H = hessians[min(i, len(hessians) - 1)]
        if i < len(hessians):
            curvatures = _curvatures(H, starts)
        if i < len(origins):
            for j in range(p):
                b[j], gradient[j] = origins[i, j], gradients[i, j]
        elif is_convex and count == p and i > len(origins) and sparse_lams[i - 2] > sparse_lams[i - 1]:
            share = (sparse_lams[i - 1] - sparse_lams[i]) / (sparse_lams[i - 2] - sparse_lams[i - 1])
            _extrapolate(H, b, gradient, coefs[i - 2], min(share, 1.0), limits)
        for g in range(len(penalty_weights)):
            lam[g], ridge[g] = sparse_lams[i] * penalty_weights[g], ridge_lams[i] * penalty_weights[g]
        worst = _violation(table, b, gradient, starts, lam, ridge, limits)
        report[i, 0], report[i, 3] = worst, _penalty(table, b, starts, lam, ridge)
        target = max(enough, reduction * worst)
        sweeps = since_exact = 0
        while worst > target and sweeps < max_sweeps:
            active = switched = 0
            for g in range(len(penalty_weights)):
                first, end = starts[g], starts[g + 1]
                if end - first == 1:
                    old, v = b[first], curvatures[g]
                    pull = v * old - gradient[first]
                    if old == 0 and abs(pull) <= table[1, 0] * lam[g]:
                        continue
                    size = abs(old) if pull * old > 0 else 0.0
                    new = math.copysign(_downhill(table, size, abs(pull), v + ridge[g], lam[g]), pull)
                    new = _clipped(new, limits, first)
                    if new == 0 and old == 0:
                        continue
                    b[first], change[first] = new, new - old
                    switched += (old == 0) != (new == 0)
                else:
                    was_zero = _norm(b, first, end) == 0
                    if was_zero and _norm(gradient, first, end) <= table[1, 0] * lam[g]:
                        continue
                    _update_block(
                        table, b, gradient, first, end, curvatures[g], lam[g], ridge[g], limits, change
                    )
                    switched += was_zero != (_norm(b, first, end) == 0)
                for j in range(first, end):
                    move = change[j]
                    for other in range(len(b)):
                        gradient[other] += move * H[j, other]
                active += end - first
            previous, worst = worst, _violation(table, b, gradient, starts, lam, ridge, limits)
            sweeps += 1
            since_exact += 1
            if worst > target and since_exact >= 2:
                # Factorize once that is cheaper than the sweeps still to come at this rate.
                to_come = math.log(target / worst) / math.log(min(worst / previous, 0.99))
                cost = 3 + active * (active + 40) / (8 * (len(b) + 40))
                if since_exact > cost or (switched == 0 and to_come > cost and since_exact > cost / 8):
                    # Among nearly collinear columns each step drops only one, and a sweep brings them back.
                    # A concave penalty has fewer steps, since they could lead to another local minimum.
                    rounds = sweeps // _PATIENT_SWEEPS
                    for _ in range(1 + (active if is_convex and rounds else min(rounds, active))):
                        if not _exact_step(table, H, b, gradient, starts, lam, ridge, limits):
                            break
                    worst, since_exact = _violation(table, b, gradient, starts, lam, ridge, limits), 0
        for j in range(len(b)):
            coefs[i, j] = b[j]
        report[i, 1], report[i, 2], report[i, 4] = worst, sweeps, _penalty(table, b, starts, lam, ridge)


@kernel
def sweep_rows(
    table: Array, values: Array, rows: Array, pointers: Array, centre: Array, gain: Array, sums: Array,
    weights: Array, residual: Array, b: Array, starts: Array, curvatures: Array,
    lam: Array, ridge: Array, limits: Array, chosen: Array,
) -> float:  # fmt: skip
    """One sweep over the `chosen` blocks without a Gram matrix; returns the largest pull that it met.

    Column j is (values[pointers[j]:pointers[j + 1]] - centre[j]) * gain[j], at `rows` if those are
    given and dense otherwise. `sums` is each column's stored values times the row `weights`, and
    `residual` is the model's gradient in eta. Centring would touch every row, so it is carried in
    `shift` and applied once, at the end.
    """
    gradient, change = np.zeros(len(b)), np.zeros(len(b))
    total = total_weight = shift = largest = 0.0
    for i in range(len(residual)):
        total += residual[i]
        total_weight += weights[i]
    for g in chosen:
        first, end = starts[g], starts[g + 1]
        for j in range(first, end):
            column, at = values[pointers[j] : pointers[j + 1]], rows[pointers[j] : pointers[j + 1]]
            product = _dot(column, residual) if len(rows) == 0 else 0.0
            for i in range(len(at)):
                product += column[i] * residual[at[i]]
            gradient[j] = gain[j] * (product - shift * sums[j] - centre[j] * total)
        if _update_block(table, b, gradient, first, end, curvatures[g], lam[g], ridge[g], limits, change):
            largest = max(largest, curvatures[g] * _norm(change, first, end))
            for j in range(first, end):
                column, at = values[pointers[j] : pointers[j + 1]], rows[pointers[j] : pointers[j + 1]]
                move = change[j] * gain[j]
                if len(rows) == 0:
                    for i in range(len(column)):
                        residual[i] += move * weights[i] * column[i]
                for i in range(len(at)):
                    residual[at[i]] += move * weights[at[i]] * column[i]
                shift += move * centre[j]
                total += move * (sums[j] - centre[j] * total_weight)
    _add_multiple(residual, -shift, weights)
    return largest


@kernel
def bfgs_update(H: Array, step: Array, gradient_change: Array) -> None:
    """Make H agree with the gradient change over a step, keeping it positive definite."""
    pushed = np.zeros(len(step))
    for j in range(len(step)):
        if step[j] != 0:
            _add_multiple(pushed, step[j], H[j])
    modelled, observed = _dot(step, pushed), _dot(step, gradient_change)
    if modelled > 0 and 0.1 * modelled < observed < 10 * modelled:
        # Stored, or the compiler would move the divisions into the inner loop.
        gains, losses = np.zeros(len(step)), np.zeros(len(step))
        for j in range(len(step)):
            gains[j], losses[j] = gradient_change[j] / observed, pushed[j] / modelled
        for j in range(len(step)):
            gain, loss = gains[j], losses[j]
            for other in range(len(step)):
                H[j, other] += gain * gradient_change[other] - loss * pushed[other]


@inlined
def _class_product(values: Array, rows: Array, first: int, end: int, residual: Array, k: int) -> float:
    """Of a column's entries, dense if there are no `rows`, with one class's residuals."""
    total, column = np.float32(0), values[first:end]
    if len(rows) == 0:
        for i in range(len(column)):
            total += column[i] * residual[k, i]
    else:
        for i in range(len(column)):
            total += column[i] * residual[k, rows[first + i]]
    return float(total)


@inlined
def _move_classes(
    values: Array, rows: Array, first: int, end: int, move: Array, shares: Array, weighted: Array,
    residual: Array, mean: Array,
) -> None:  # fmt: skip
    """Add to each row's residuals its diag(p) - p p' times the `move` of a column's coefficients."""
    column = values[first:end]
    for i in range(len(column)):
        mean[i] = 0
    for k in range(len(move)):
        step = np.float32(move[k])
        if step != 0 and len(rows) == 0:
            for i in range(len(column)):
                mean[i] += step * shares[k, i]
        elif step != 0:
            for i in range(len(column)):
                mean[i] += step * shares[k, rows[first + i]]
    for k in range(len(move)):
        step = np.float32(move[k])
        if len(rows) == 0:
            for i in range(len(column)):
                residual[k, i] += column[i] * weighted[k, i] * (step - mean[i])
        else:
            for i in range(len(column)):
                residual[k, rows[first + i]] += column[i] * weighted[k, rows[first + i]] * (step - mean[i])


@kernel
def sweep_classes(
    table: Array, values: Array, rows: Array, pointers: Array, patterns: Array, column_of: Array,
    pattern_of: Array, shares: Array, weighted: Array, own_hessians: Array, curvatures: Array,
    first_gradient: Array, residual: Array, b: Array, starts: Array, lam: Array, ridge: Array, limits: Array,
    enough: float, history: Array,
) -> bool:  # fmt: skip
    """As `sweep_rows` for a multinomial `Layout`, in uncentred columns; whether no pull exceeded `enough`.

    `shares` (K, n) are the model's probabilities, `weighted` those times the rows' weights, and
    own_hessians[j] is the Hessian among the contrasts of column j. `residual` is only the change in the
    gradient in eta since `first_gradient`, so single precision serves all that has a value for each row.
    It sweeps once for each row of `history`, which gets the coefficients; only the first admits new blocks.
    """
    K, is_by_class = len(shares), len(patterns) == len(shares)
    gradient, change, before = np.zeros(len(b)), np.zeros(len(b)), np.zeros(len(b))
    by_class, mean = np.zeros(K), np.zeros(shares.shape[1], np.float32)
    for sweep in range(len(history)):
        largest = 0.0
        for g in range(len(lam)):
            first, end = starts[g], starts[g + 1]
            if sweep > 0 and _norm(b, first, end) == 0:
                continue
            for c in range(first, end):
                j, m = column_of[c], pattern_of[c]
                gradient[c], before[c] = first_gradient[c], b[c]
                for k in range(m, m + 1) if is_by_class else range(K):
                    if is_by_class or m == 0:
                        by_class[k] = _class_product(values, rows, pointers[j], pointers[j + 1], residual, k)
                    gradient[c] += patterns[m, k] * by_class[k]
            # Within one column the block's own Hessian is known, so further steps need no rows.
            is_one_column, moved = end - first > 1 and column_of[first] == column_of[end - 1], False
            for _ in range(_INNER_STEPS):
                if not _update_block(
                    table, b, gradient, first, end, curvatures[g], lam[g], ridge[g], limits, change
                ):
                    break
                moved = True
                if not is_one_column or curvatures[g] * _norm(change, first, end) < enough:
                    break
                for c in range(first, end):
                    for other in range(first, end):
                        gradient[c] += own_hessians[column_of[c], c - first, other - first] * change[other]
            for c in range(first, end if moved else first):
                change[c], j, m = b[c] - before[c], column_of[c], pattern_of[c]
                for k in range(K):
                    by_class[k] = (0.0 if is_by_class or m == 0 else by_class[k]) + patterns[m, k] * change[c]
                if is_by_class or m == K - 2:
                    _move_classes(
                        values, rows, pointers[j], pointers[j + 1], by_class, shares, weighted, residual, mean
                    )
            largest = max(largest, curvatures[g] * _norm(change, first, end))
        if largest <= enough:
            return True
        for c in range(len(b)):
            history[sweep, c] = b[c]
    return False
