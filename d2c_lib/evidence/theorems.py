"""The paper's mathematical claims, judged from measurements."""

from collections.abc import Iterator

from d2c_lib.evidence import checks_of_theory as checks
from d2c_lib.evidence.verdicts import Claim, Finding


def _found(holds: bool, measured: str) -> list[Finding]:
    return [Finding({"": [bool(holds)]}, measured, scope=())]


def claims() -> Iterator[Claim]:
    """The last, on replanning, is judged once for the paper's algorithm and once for our solver."""
    exact, plain = checks.loss_orders()
    yield Claim(
        "decoupling",
        "Ignoring weak noise costs almost nothing",
        "the deterministic optimal feedback law is near-optimal to fourth order in a small noise "
        "parameter",
        "§I, Proposition 1",
        "With the exact gain, the extra cost grows as the 4th power of the noise, to within 0.1.",
        "03_decoupling#cell-slopes",
        _found(
            abs(exact - 4) < 0.1,
            f"The power is {exact:.2f} with the exact gain, and {plain:.2f} with the iLQR gain.",
        ),
    )
    coarse = checks.printed_gain_error(0.1)
    fine = checks.printed_gain_error(0.002)
    yield Claim(
        "gain",
        "The plan determines the optimal gain",
        "an associated optimal linear feedback law completely determined by the open-loop",
        "Abstract, Proposition 2",
        "The formula's last gain is right to 1%, at a small time step as the paper assumes.",
        "04_optimal_feedback#cell-gain-errors",
        _found(
            fine < 0.01,
            f"Its error is {fine:.1%} at a time step of 0.002 s. Two of the paper's tasks step by "
            f"0.1 s, where the error on our example is {coarse:.0%}.",
        ),
    )
    mismatch = checks.gauss_newton_mismatch()
    yield Claim(
        "sqp",
        "iLQR is sequential quadratic programming",
        "The iLQR iteration … is identical to the Sequential Quadratic Programming (SQP) iteration",
        "§IV-A, Lemma 1",
        "iLQR's step agrees with a dense solve of the Gauss-Newton form of SQP, to 1e-6.",
        "05_ilqr_is_sqp#cell-kkt",
        _found(mismatch < 1e-6, f"They differ by {mismatch:.0e}."),
    )
    slopes = checks.slopes()
    yield Claim(
        "descent",
        "iLQR's step goes downhill",
        "the iLQR iteration update … is a descent direction for the cost function",
        "§IV-A, Lemma 2",
        f"The cost's slope along the step is negative at each of {len(slopes)} random plans.",
        "05_ilqr_is_sqp#cell-stages",
        _found(max(slopes) < 0, f"The largest slope is {max(slopes):.3g}."),
    )
    left, ends = checks.descents()
    yield Claim(
        "stationary",
        "iLQR ends at a stationary point",
        "guaranteed to converge to a stationary point",
        "§IV-A, Theorem 1",
        f"The gradient shrinks 10,000-fold, from each of {len(left)} first guesses.",
        "05_ilqr_is_sqp",
        _found(max(left) < 1e-4, f"It falls to {max(left):.0e} of its first size, or less."),
    )
    least = ends[0].cost
    poor = [end for end in ends if end.cost >= 1.01 * least]
    yield Claim(
        "global",
        "iLQR finds the global minimum",
        "guaranteed to converge to the global minimum … from any initial point",
        "§IV-A, Theorem 2",
        "All first guesses end within 1% of the best, on a problem that meets the assumptions.",
        "06_how_global#cell-minima",
        _found(not poor, f"They end at costs from {least:.1f} to {ends[-1].cost:.1f}."),
    )
    factor = checks.contraction(ends[0])
    yield Claim(
        "quadratic",
        "iLQR converges quadratically",
        "due to its quadratic convergence properties, the convergence is very fast",
        "§V-B",
        "Each of the last iterations shrinks the error tenfold.",
        "05_ilqr_is_sqp#cell-rate",
        _found(factor < 0.1, f"Each multiplies it by {factor:.2f}."),
    )
    squares, shortcut = checks.jacobian_errors()
    yield Claim(
        "jacobians",
        "Simulator steps give the Jacobians",
        "it is sufficient to obtain estimates of the system Jacobians from simulation data",
        "§IV-B",
        "Least squares is right to 1%, with the paper's samples for the 6-link swimmer.",
        "07_lls_cd#cell-estimate",
        _found(squares < 0.01, f"The relative error is {squares:.0e}."),
    )
    yield Claim(
        "shortcut",
        "The Jacobians need no matrix inverse",
        "the above approximation holds good",
        "§IV-B, of taking the samples' covariance as a multiple of I",
        "With that shortcut and the same samples, the Jacobians are right to 10%.",
        "07_lls_cd#cell-shortcut",
        _found(
            shortcut < 0.1,
            f"Their error is {shortcut:.0%}, in one draw of samples. The chapter averages many.",
        ),
    )
    error = checks.hessian_error()
    yield Claim(
        "hessians",
        "Simulator steps give the Hessians too",
        "This can be done in a data-based fashion analogous to the LLS-CD procedure",
        "§IV-C and the appendix",
        "Given enough samples, least squares is within 1% of a Hessian known in closed form.",
        "07_lls_cd#cell-hessian",
        _found(error < 0.01, f"The relative error is {error:.0e}."),
    )
    costs = checks.replanned((poor or ends)[0])
    yield Claim(
        "replanning is global",
        "Replanning recovers the global optimum",
        "if we replan … it allows us to recover global optimality",
        "Abstract",
        f"From a poor local minimum, replanning ends within 1% of the best cost, {least:.1f}.",
        "12_replanning#cell-trapped",
        [_found(cost < 1.01 * least, f"It ends at {cost:.1f}.")[0] for cost in costs],
    )
