"""The paper's mathematical claims, judged from measurements."""

from collections.abc import Iterator

from d2c_lib.evidence import checks_of_theory as checks
from d2c_lib.evidence.verdicts import Claim, Finding


def _below(value: float, limit: float, words: str) -> list[Finding]:
    """The finding of a claim that holds if `value` is below `limit`. `words` may format it."""
    return [Finding({"": [bool(value < limit)]}, words.format(value), scope=())]


def claims() -> Iterator[Claim]:
    """The last, on replanning, is judged once for the paper's algorithm and once for our solver."""
    exact, plain = checks.loss_orders()
    yield Claim(
        "Ignoring weak noise costs almost nothing",
        "the deterministic optimal feedback law is near-optimal to fourth order in a small noise "
        "parameter",
        "§I, Proposition 1",
        "With the exact gain, the extra cost grows as the 4th power of the noise, to within 0.1.",
        "03_decoupling#cell-slopes",
        _below(
            abs(exact - 4),
            0.1,
            f"The power is {exact:.2f} with the exact gain, and {plain:.2f} with the iLQR gain.",
        ),
    )
    coarse = checks.printed_gain_error(0.1)
    yield Claim(
        "The plan determines the optimal gain",
        "an associated optimal linear feedback law completely determined by the open-loop",
        "Abstract, Proposition 2",
        "The formula's last gain is right to 1%, at a small time step as the paper assumes.",
        "04_optimal_feedback#cell-gain-errors",
        _below(
            checks.printed_gain_error(0.002),
            0.01,
            "Its error is {:.1%} at a time step of 0.002 s. Two of the paper's tasks step by "
            f"0.1 s, where the error on our example is {coarse:.0%}.",
        ),
    )
    yield Claim(
        "iLQR is sequential quadratic programming",
        "The iLQR iteration … is identical to the Sequential Quadratic Programming (SQP) iteration",
        "§IV-A, Lemma 1",
        "iLQR's step agrees with a dense solve of the Gauss-Newton form of SQP, to 1e-6.",
        "05_ilqr_is_sqp#cell-kkt",
        _below(checks.gauss_newton_mismatch(), 1e-6, "They differ by {:.0e}."),
    )
    slopes = checks.slopes()
    yield Claim(
        "iLQR's step goes downhill",
        "the iLQR iteration update … is a descent direction for the cost function",
        "§IV-A, Lemma 2",
        f"The cost's slope along the step is negative at each of {len(slopes)} random plans.",
        "05_ilqr_is_sqp#cell-stages",
        _below(max(slopes), 0, "The largest slope is {:.3g}."),
    )
    left, ends = checks.descents()
    yield Claim(
        "iLQR ends at a stationary point",
        "guaranteed to converge to a stationary point",
        "§IV-A, Theorem 1",
        f"The gradient shrinks 10,000-fold, from each of {len(left)} first guesses.",
        "05_ilqr_is_sqp",
        _below(max(left), 1e-4, "It falls to {:.0e} of its first size, or less."),
    )
    least = ends[0].cost
    yield Claim(
        "iLQR finds the global minimum",
        "guaranteed to converge to the global minimum … from any initial point",
        "§IV-A, Theorem 2",
        "All first guesses end within 1% of the best, on a problem that meets the assumptions.",
        "06_how_global#cell-minima",
        _below(
            ends[-1].cost,
            1.01 * least,
            f"They end at costs from {least:.1f} to {ends[-1].cost:.1f}.",
        ),
    )
    yield Claim(
        "iLQR converges quadratically",
        "due to its quadratic convergence properties, the convergence is very fast",
        "§V-B",
        "Each of the last iterations shrinks the error tenfold.",
        "05_ilqr_is_sqp#cell-rate",
        _below(checks.contraction(ends[0]), 0.1, "Each multiplies it by {:.2f}."),
    )
    squares, shortcut = checks.jacobian_errors()
    yield Claim(
        "Simulator steps give the Jacobians",
        "it is sufficient to obtain estimates of the system Jacobians from simulation data",
        "§IV-B",
        "Least squares is right to 1%, with the paper's samples for the 6-link swimmer.",
        "07_lls_cd#cell-estimate",
        _below(squares, 0.01, "The relative error is {:.0e}."),
    )
    yield Claim(
        "The Jacobians need no matrix inverse",
        "the above approximation holds good",
        "§IV-B, of taking the samples' covariance as a multiple of I",
        "With that shortcut and the same samples, the Jacobians are right to 10%.",
        "07_lls_cd#cell-shortcut",
        _below(
            shortcut,
            0.1,
            "Their error is {:.0%}, in one draw of samples. The chapter averages many.",
        ),
    )
    yield Claim(
        "Simulator steps give the Hessians too",
        "This can be done in a data-based fashion analogous to the LLS-CD procedure",
        "§IV-C and the appendix",
        "Given enough samples, least squares is within 1% of a Hessian known in closed form.",
        "07_lls_cd#cell-hessian",
        _below(checks.hessian_error(), 0.01, "The relative error is {:.0e}."),
    )
    poor = next((end for end in ends if end.cost > 1.01 * least), ends[0])
    yield Claim(
        "Replanning recovers the global optimum",
        "if we replan … it allows us to recover global optimality",
        "Abstract",
        f"From a poor local minimum, replanning ends within 1% of the best cost, {least:.1f}.",
        "12_replanning#cell-trapped",
        [_below(cost, 1.01 * least, "It ends at {:.1f}.")[0] for cost in checks.replanned(poor)],
    )
