"""Every constant of the default FVI, with the reason for its value."""

from dataclasses import dataclass, field

from factored_gym.planners.sampling.walks import Walk


@dataclass(frozen=True)
class Tuning:
    """One setting serves all models. Work is counted in arithmetic, so a seed gives one plan on any machine."""

    # Sampling
    samples_per_feature: int = 20
    """Enough that noise in the fit is small beside the error of the basis."""
    least_samples: int = 10_000
    """Fewer save no time worth having, and miss rare values."""
    usual_most_samples: int = 20_000
    """Beyond this, time is better spent on another round."""
    least_samples_per_feature: int = 10
    """Below this a large basis fits noise, so it outranks `usual_most_samples`."""
    always_listed: int = 512
    """A model with no more states is sampled whole, without asking what can be reached."""
    probing_steps: tuple[int, ...] = (8, 40)
    """Walks that test whether uniform states occur. The short one settles most models at a fifth of the cost."""
    probing_walkers: int = 100
    """Enough to show every pair of values of a model that mixes well."""
    tolerated_unseen: float = 0.01
    """If the walks miss a larger share of the pairs of values, most uniform states never occur."""
    search_bytes: float = 3e7
    """A search for all reachable states gives up here, after about a tenth of a second."""
    search_steps: int = 100
    """The least length of the walks that stand in for that search: about an episode."""
    search_oversampling: int = 2
    """Walks repeat states, and a complete list is worth more than a sample, so both may be this many times as large."""
    walk: Walk = field(default_factory=Walk)
    """How those walks seek new states."""
    earlier_share: float = 0.35
    """Of a later sample: states of earlier rounds, so that the fit does not forget where it has been wrong."""
    visited_share: float = 0.5
    """States that the policy visits, whose values matter most."""
    alternative_share: float = 0.15
    """Where other actions lead. Unless these are fitted, the policy is drawn to their errors."""

    # Fitting
    interaction_ridge: float = 1.0
    """In units of one sample. It keeps a conjunction that was seen once or twice from taking a wild weight."""
    single_ridge: float = 0.01
    """Light, because a single variable's rare values (a goal, say) are real."""
    tolerance: float = 2e-3
    """The error left in the values, as a share of one step's reward: well below the error of any basis."""
    delicate_tolerance_ratio: float = 100
    """Distant goals make for faint values, so models that are hard to reach get a tolerance this much finer."""
    table_tolerance: float = 1e-10
    """A table has no error of its own, so it is iterated until rounding."""
    stretched_rewards: float = 1000
    """Times the reward's scale. With a penalty or a constant this large, the least ridge shows in the other values."""
    most_arrivals: int = 256
    """Combinations of the variables that a backup is averaged over. Each costs as much as the sample itself."""
    averaged_states: int = 120_000
    """The sample times those combinations. Averaged targets have no noise, so a smaller sample fits them as well."""
    action_refresh_threshold: float = 0.1
    """Joint actions are chosen anew when the values have moved by this share of their spread. Few change before."""
    blend_steps: tuple[float, ...] = (0, 0.2, 0.6, 2, 6)
    """λ = 1 - step · (1 - γ). Each rung acts like a smaller discount, so they start close to least squares."""
    lowest_blend: float = 0.5
    """The last rung before the paper's projection. Lower ones plan no better than that does."""
    stall_window: int = 15
    """Iterations. The change wobbles while greedy actions flip, so only its peak over a window is judged."""
    stall_growth: float = 100
    """A change this many times its lowest has exploded; there is no need to wait for the windows."""
    stall_rate: float = 1 / 3
    """A blend stalls if it shrinks the change at less than this share of a contraction's rate."""
    stall_least_discount: float = 0.9
    """With a smaller discount, a contraction's rate would be too much to ask of least squares."""

    # Recipes
    shaped_features: int = 400
    """For ramps and their pairs before any growth. They are dense, so each costs several times an indicator."""
    long_discount: float = 0.98
    """Beyond it, value iteration on ramps takes hundreds of backups and seldom settles; policy iteration goes first."""
    largest_part: int = 50_000
    """States of a part of the model that is solved alone."""
    most_parts: int = 64
    """With `part_work`, it bounds their time."""
    part_work: float = 1.0
    """About the seconds for solving one."""
    part_discounts: tuple[float, ...] = (0.9, 0.99)
    """Under the first, a sum of parts attends to the nearest reward; under the second, to all."""

    # Shared weights
    fewest_sharing: int = 12
    """Variables. With fewer, separate weights see every situation often enough."""
    variables_per_kind: int = 4
    """On average. With fewer there is little to share."""
    many_variables: int = 64
    """From here on shared weights go first: they play as well as separate ones, in a fraction of the time."""
    many_weights: int = 4000
    """More separate ones would take gigabytes, and play far worse than shared ones."""
    shared_samples: tuple[int, int] = (2000, 4000)
    """The least and the most. Each state shows every shared feature many times."""
    shared_rounds: int = 3
    """The basis does not grow, so little changes once the sample follows the policy."""
    shared_tie_margin: float = 2
    """Standard errors. A later round has the better sample, and wins unless it is clearly worse."""
    shortlist_refresh_threshold: float = 0.15
    """All actions are searched again when the shared weights have turned by about this angle."""
    close_fit: float = 0.2
    """Shared weights that leave less of the differences between values unexplained need no rival. Nor does a
    network follow a fit whose residuals are a smaller share of the luck in a return."""
    shared_episodes: int = 48
    """Scored ones. Rounds of shared weights differ little, so the scores need only show a failure."""
    shared_trial_work: float = 5e7
    """Expansion numbers. In a very large model the episodes are made fewer still, to keep within this."""
    exploring_per_scored: float = 0.25
    """Each state of such a model shows many situations, so few episodes fill a sample."""

    # Policy iteration
    lstd_share: float = 0.02
    """On networks of queues, 0.01 to 0.1 play alike, and at 0.5 the policies get worse from round to round."""
    policy_ridge: float = 1e-8
    """Of each feature's own scale. It only makes dependent features solvable."""

    # Phases of a horizon
    phases: int = 20
    """Each costs a backprojection. A sample for every single step plays no better."""
    phase_share: float = 0.4
    """Of the usual sample, for each phase."""
    phase_samples_per_feature: int = 3
    """The least. The ridge and the later steps' weights make up for the rest."""
    phase_memory: float = 0.45
    """The share from earlier rounds. Without it, plans swing between spending too soon and hoarding."""
    phase_uniform_share: float = 0.05
    """States that no policy has met yet, so that the ramps are not left to guess there."""
    phase_ridge: float = 0.05
    """For each sample, in a numeric feature's units. It smooths the change of slope between close knots."""
    phase_episodes: int = 256
    """Of each unscored kind. One episode's states within a phase are much alike."""

    # Lines, and time
    probation: int = 2
    """Rounds that a line gets before it is compared. The first may have had no policy to sample from."""
    catching_up: float = 3
    """A line goes on while so many times its latest gain would reach the leader."""
    trouble_share: float = 0.4
    """Of the budget, on top of it if need be, for the remedies of a plan that is not trusted."""
    least_challenge: float = 2e9
    """The work that a challenger's fit may always take: a few seconds."""
    alarming_gain: float = 0.05
    """Of the lead. If the last round gained so much, the next might have, too."""
    vouching_margin: float = 0.03
    """Of the lead. A round that earns so nearly as much as the best has found much the same policy."""
    rounds_in_time: int = 4
    """A time limit should allow so many. Several small rounds beat one large one."""
    least_effort: float = 1 / 32
    """With `fewest_samples` and `fewest_episodes`: a rough plan still beats none."""
    fewest_samples: int = 300
    """The ridges carry a fit to so few."""
    fewest_episodes: int = 24
    """Scored ones, which tell only large differences."""
    sampling_share: float = 0.15
    """Of a time limit, for the search for a first sample. After that, random episodes must do."""
    most_effort: int = 8
    """Larger ones gain nothing that can be measured, and planning then ends before its time limit."""
    checking_time: float = 1.5
    """What is kept back for the diagnosis, in the time of one round's episodes."""

    # Without a discount
    undiscounted_gap: float = 0.005
    """It stands for 1 - γ in the tolerance and the ladder: what happens 200 steps on is taken to matter still."""
    finest_gap: float = 0.001
    """For policy iteration under the average criterion. Episodes are too short to judge a longer horizon."""
    relative_step: float = 0.8
    """Under the average criterion the weights move by this share of the change, or a periodic chain would swing."""
    step_cost: float = 3
    """In tolerances. A cost on every step of a total-reward fit makes a free cycle worse than heading for the end."""
    undiscounted_stall: int = 500
    """Iterations in which the change must halve. It stays level until the values have spread along the longest path."""
    long_run_episodes: int = 64
    """They measure the gain, or check that the policy ends. A step of so many costs little more than a step of one."""
    long_run_steps: int = 8000
    """A few seconds. A policy that has not ended by then is reported."""
    gain_precision: float = 0.005
    """As a share of the gain, or of the reward's scale if that is larger: below the loss of most fitted policies."""

    # Scoring
    usual_episode: int = 500
    """Steps. Longer episodes are not made fewer for it, and go on only while a greedy one has not ended."""
    scoring_work: int = 7_000_000
    """Expansion numbers spent on the scored episodes: about as much time as a fit."""
    scored_episodes: tuple[int, int] = (128, 512)
    """The least that can rank rounds, and the most that still changes the ranking."""
    exploring_share: float = 0.4
    """The exploring episodes, and the unscored greedy ones, each visit this share of a sample: about what it takes."""
    least_exploring: int = 16
    """Episodes; enough to cover the range of exploration rates."""
    exploration_rates: tuple[float, float] = (0.02, 0.3)
    """From nearly greedy, which goes far, to often wrong, which learns to recover."""
    restart_rate: float = 0.08
    """An exploring episode jumps about every 12 steps: long enough to sample what follows from where it lands."""
    rare_restart_rate: float = 0.01
    """In its place for policy iteration and for phases, which are best fitted close to where the policy goes."""
    random_episodes: int = 32
    """The random policy's return only sets the scale of what counts as a gain."""

    # Selection
    most_rounds: int = 20
    """Rarely reached: patience or the work budget ends the rounds first."""
    patience: int = 4
    """Rounds without a clear gain. Rounds are not monotone, and a gain often follows two or three poor ones."""
    noticeable_gain: float = 0.003
    """As a share of the best plan's lead over acting at random. A smaller gain is not worth more rounds."""
    level_gains: float = 3
    """Two rounds within so many noticeable gains of each other suggest a plateau, which costs double patience."""
    caution: float = 1.5
    """Standard errors. A rough early fit has a noisy score, and must not win by luck."""
    tie_margin: float = 0.5
    """Standard errors. With all states sampled, a later round within this of the best has seen more, and wins."""
    work_budget: float = 2.2e10
    """Multiplications: up to about a minute on one core."""
    step_work: int = 400_000
    """The calls of one simulated step take as long as so many, however few the episodes are."""
    gram_speedup: int = 30
    """BLAS builds the Gram matrix this many times as fast as a backup multiplies."""

    # Growth
    growth_share: float = 0.5
    """A round adds at most this share of the basis, so that each new residual guides the next features."""
    least_growth: int = 50
    """So that a small basis reaches a useful size within the rounds that patience allows."""
    late_step: float = 2 / 3
    """With a horizon, growth serves the first step and this one, where the end has begun to matter."""
    shortlist_per_feature: int = 4
    """The quick score ignores overlap, so several candidates compete for each place."""
    ranked_per_shortlisted: int = 4
    """Many of the best scored extensions are the same conjunction, or already in the basis."""
    significance: float = 12.0
    """A new feature must remove so many times the residual's mean square; one that fits noise removes about 1."""
    least_novelty: float = 0.2
    """In samples. A candidate that differs by less from the span of the basis is a copy, up to the ridge."""


TUNING = Tuning()
