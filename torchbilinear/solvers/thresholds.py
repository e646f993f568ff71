"""The thresholds behind the decisions of `solve`.

A sample has m real measurements and n real unknowns. ρ is its relative residual, and σ the smallest
singular value of its Jacobian, as the relative change of y over that of h xᵀ.

Each threshold has its derivation here, or else says what a lower and a higher value would cost.
`scripts/benchmark sensitivity` measures that, and docs/thresholds.md has the results.
"""

from torchbilinear.solvers.driver.stopping import Rate

# When a fit ends.

NEGLIGIBLE_STEP = 0.15
"""A fit may end once a step moves it by this share ε of the statistical error.

What is left to go adds to that error in quadrature, and so by about ε²/2, or 1%.
"""

PLATEAU_SHARE = 0.25
"""The share of a run over which its progress must have been negligible.

With a constant rate of convergence, the steps that remain add up to about as much as these.
"""

HANDOVER_CHANGE = 0.1
"""A method that cannot reach the least-squares fit hands over once two steps gain under this share.

Lower, it iterates at its own noise floor. Higher, the slower final descent starts further away.
"""

ROUNDING_EPSILONS = 30
"""A ρ of this many machine epsilons is rounding error: that of sums of about a thousand terms."""

# Which method runs, and for how long.

UNEVEN_DATA = 4
"""The mean(|y|²)/mean(|y|)² from which the rows' norms are probed.

Equal rows give π/2 for normal y, π²/4 for products of two normals, and 3 for squares of one.
"""

DENSE_ENTRIES = 2**18
"""The most entries of a batch's Jacobians for which a Cholesky factor of JᵀJ preconditions.

At this size a factorisation takes about as long as the ten iterations that it saves.
"""

SWEEP_RATE = Rate(4, 0.6, grace=16)
"""Kaczmarz sweeps go on at this rate. On random matrices only noise makes them slower."""

SWEEP_RESIDUAL = 0.5
"""Under this ρ, descent starts from the result of the sweeps, and above it from a spectral start.

Sweeps level off at about twice the noise, so this covers noise up to a quarter of the data.
"""

SECANT_RATE = Rate(6, 0.8)
"""The secant line search goes on at this rate, and then gives way to the exact one."""

DESCENT_RATE = Rate(100, 0.7)
"""A slower descent gives way to steps by QR and to the retries, as those may be quicker."""

QR_RESIDUAL = 0.02
"""Under this ρ, a slow descent is put down to ill-conditioning and gets steps by QR.

Above it, those costly steps mostly polish a local minimum.
"""

QR_STEPS = 40
"""The most steps by QR in one attempt. Their damping falls with ρ, so few problems need more."""

ALTERNATIONS = 12
"""The rounds of alternating least squares in the start of a `Selection`.

They take as long as two steps of descent, and solve exact data from well-spread shifts.
"""

SEARCH_SHARE = 0.75
"""The share of `max_iter` for finding the best minimum. The rest is for the last fits."""

LEAST_SEARCH_STEPS = 300
"""The iterations of one whole attempt. No fewer go to the search, and no shorter run is judged."""

DETOUR_SHARE = 0.3
"""The share of the remaining iterations for a fit under the robust loss, or of a complex x."""

TRIAL_STEPS = 300
"""The iterations for each trial of a mended model, such as one with a background."""

# Whether a minimum is the right one.

FALSE_MINIMA = 3.3
"""The c for which a model has at most about exp(c·n) distinct false minima.

`bounds.false_minimum_residual` turns it into the ρ that needs no second attempt. A lower c lets
false minima of quadratic and structured models pass, and a higher one retries right answers.
"""

FALSE_MINIMA_IF_RANDOM = 1.5
"""Takes the place of `FALSE_MINIMA` for a bilinear model with the trait `well_conditioned`."""

FALSE_FIT_CHANCE = 1e-3
"""The accepted chance that any false minimum has a ρ under `bounds.false_minimum_residual`."""

UNEVEN_SHARE = 0.1
"""Under this share of the ρ that needs no second attempt, an uneven variance needs none either.

Above it, that takes Poisson counts or a stated noise, as a false minimum's residual is uneven too.
"""

AGREEMENTS = 2
"""The further attempts that must end at an answer whose ρ could be that of a false minimum.

One suffices for a smaller ρ. Each costs a whole attempt, and most false minima recur rarely.
"""

RIVAL_ODDS = 0.02
"""The largest likelihood of another minimum, relative to the answer's, that is still ignored.

Under normal noise of unknown variance that ratio is (ρ/ρ_other)^(m − n).
"""

MANY_STARTS = 32
"""The random starts that a tiny problem tries at once. Together they cost little more than one."""

SAME_RESIDUAL = 1e-3
"""The relative difference of two values of ρ that belong to one minimum.

It is ten times the change at which a descent stalls in single precision.
"""

SAME_FACTORS = 0.3
"""Two answers are different ones if their relative distance exceeds ρ by this much.

It lies between `MEANINGFUL_ERROR` and the distance of about 1 between unrelated answers.
"""

NOISE_MARGIN = 1.2
"""The stated noise explains a ρ of up to this multiple of it.

The norm of m noise values varies by 1/√(2m), so this is two deviations for m = 50.
"""

UNDERSTATED_NOISE = 3
"""The multiple of the stated noise above which no ρ is a noise floor.

A caller's estimate is seldom so far off, while a false minimum usually is.
"""

# Whether a residual is noise.

DEVIATIONS = 3.5
"""The standard deviations by which a statistic must exceed its mean under plain noise.

A test then has a false-alarm rate of 2e-4, and the dozen tests of one residual stay under 0.3%.
"""

KURTOSIS_ERROR = 6
"""A residual has a heavy tail if its kurtosis exceeds the normal one by the share this/√m.

The sample kurtosis has the relative deviation 1.6/√m, so this is a little over `DEVIATIONS`.
"""

LEVERAGE_ALLOWANCE = 0.5
"""The kurtosis may be higher by this multiple of n/m, as a fit's residuals differ in variance.

Without it, 2% of sound samples with m = 4n get a search for outliers, and a batch takes 7× as long.
"""

HEAVY_KURTOSIS = 12
"""From this kurtosis, four times the normal one, a residual that kept its outliers is no noise.

Laplacian noise has 6 and products of two normals have 9, and both still pass.
"""

STRUCTURE_SHARE = 0.05
"""The share of the residual's energy that a pattern must explain, beyond chance, to be reported.

With many measurements, a weaker pattern is significant but changes the error little.
"""

COUNT_DISPERSION = 2
"""Discrete values are Poisson counts if their variance is within this factor of their mean."""

OUTLIER_LOG_LIKELIHOOD = 10
"""The most that one measurement can count against a form of the variance: 4.5 deviations."""

QUIET_RESIDUAL = 0.1
"""Under this ρ, a residual without structure is taken for noise and no cause of it is sought."""

LARGEST_NOISE = 0.5
"""Above this ρ a sample is `TOO_NOISY`. Fits to pure noise leave √(1 − n/m), which is more."""

MEANINGFUL_ERROR = 0.2
"""A sample is `TOO_NOISY` if its ρ implies a larger relative error than this."""

MUCH_BETTER = 0.6
"""A mended model or a fit without outliers counts if it leaves this share of the residual.

A few more unknowns alone remove far less of plain noise.
"""

EMPTY_SHARE = 0.05
"""A slice of y is empty under this share of the fit's power there, unless that is as small."""

# Which measurements are outliers.

SPOILT_RESIDUAL = 0.3
"""From this ρ, relative to y without its gross values, a fit may be spoilt by outliers.

No such fit is accepted without a second attempt, and a robust fit does not start from it.
"""

SPIKY_DATA = 10
"""From this mean(|y|²)/mean(|y|)², a few values may so dominate y that a small ρ proves nothing."""

SPIKE_RATIO = 2
"""The largest values of y are the first suspects if they are this many times all the others."""

REDUNDANCY_TO_SCREEN = 1.6
"""The m/n that it takes to look for outliers. With less, a fit absorbs most of each gross error."""

REDUNDANCY_TO_KEEP = 1.25
"""The m/n that must remain without the outliers, or with a larger model.

With less, a wrong answer fits about as well as the right one.
"""

SUSPECT_DEVIATIONS = 6
"""An error of this many deviations is an outlier. Normal noise reaches it once in 5e8 values."""

CERTAIN_DEVIATIONS = 30
"""An error of this many deviations needs no second fit to confirm it.

A robust fit can understate the noise several times over, but not `SUSPECT_DEVIATIONS` times.
"""

INLIER_DEVIATIONS = 4
"""A measurement that was set aside returns if it is within this many deviations of the last fit."""

# Whether an answer is unique.

EXACT_RESIDUAL = 1e-4
"""Data whose converged ρ is under this count as exact: ten times the default `tol`."""

SAFE_ERROR = 5e-4
"""If the bound ρ/σ on the error of exact data is above this, they are solved down to rounding.

It is half the error up to which `tb.metrics` counts a problem as recovered.
"""

TOLERATED_ERROR = 1.5e-3
"""If ρ/σ then stays above this, the answer is `NOT_UNIQUE`. The error is usually a third of it."""

SINGULAR_MULTIPLE = 0.5
"""Under this multiple of ρ, σ may be that of a singular Jacobian which the noise has perturbed."""

WEAK_MULTIPLE = 3
"""Under this multiple of ρ, a small σ is reported, as the error ρ/σ may then exceed a third."""

SMALL_SINGULAR_VALUE = 0.02
"""The σ that counts as small. Random models have about ten times as much."""

MISSED_NULL_VECTOR = 0.03
"""The accepted chance that the search for σ overlooks a lone null vector of a large problem."""

WITNESSES = 3
"""The slowest samples, and as many with the most zeros, whose σ stands for a whole batch."""

WITNESS_MARGIN = 2.5
"""The factor by which the σ of the witnesses must exceed the least that is needed."""

# Under priors.

HELD_OUT_SHARE = 0.1
"""The share of the measurements that judge a fit whose unknowns cannot be counted.

More would judge it better, but the search would then need as many more measurements to succeed.
"""

WEIGHT_STEP = 2
"""The ratio of the weights that are tried. Missing that by √2 adds a tenth to the error."""

PREDICTION_MARGIN = 0.5
"""Another weight must lower the misfit of k held-out measurements by the share this/√k.

That is about the standard error of the difference, and the weight that follows the residual is
usually within a factor of 1.5 of the best.
"""

SETTLED_CHANGE = 0.02
"""A fit under priors has settled once five steps change its residual by less than this share."""

SAME_ANSWER = 0.03
"""Two attempts agree if their relative distance is under this plus twice their misfit."""

SAME_MISFIT = 0.02
"""The search ends once two attempts that agree also have misfits within this share."""

PREDICTION_ERROR = 0.1
"""The largest trusted error on held-out measurements, beyond the misfit of the others.

For a random operator that is about the relative error of the answer.
"""

COST_OF_A_PRIOR = 1.2
"""A prior is `UNSUITED_PRIOR` if its misfit implies over this multiple of the error without."""
