"""The parts of the default method that ``Adaptive(without=...)`` can switch off."""

PARTS = {
    # Whole recipes. The regression takes their place.
    "active-learning": "Runs that are chosen to train a Gaussian process",
    "noisy-process": "Gaussian processes for a few hundred noisy runs",
    "committor": "The Bellman equation of an episode's transitions, where its states repeat",
    "design-points": "The search for failure modes, and sampling about their design points",
    "splitting": "The switch to splitting when importance sampling stalls",
    # Surrogates of continuous inputs.
    "power-tail": "The Pareto tail of the noise",
    "first-passage": "One linear filter for a long sequence",
    "sliding-filter": "A filter among the planes of the max-affine regression",
    "reseeding": "Moving its idle planes to the runs that it explains worst",
    "saturation": "Levelling off its bounded inputs",
    "planes": "A plane for each of many outputs, or for one that stalls",
    # Their proposals.
    "thinning": "Thinning of candidates to the optimal density",
    "warm-start": "Starting the mixture from the last round's",
    "mode-shifts": "A shift to each failure mode",
    "elite-fits": "Plain cross-entropy fits, for thin failure sets",
    "widened": "Defensive: the fitted mixture, widened",
    "failures": "Defensive: a fit to the failures",
    "bridge": "Defensive: a bridge from the failures to the prior",
    "climb": "Runs beyond an intermediate threshold",
    # Their searches for uncovered failure modes.
    "markov-chains": "Chains on the Gaussian process, from wide points",
    # Tilts of categories and episodes.
    "additive-effects": "A tilt from a ridge regression of the output",
    "table-mixture": "A mixture of tables, in place of one",
    "network": "A network from the state to the tilt",
    "one-step-weights": "Its training on every step, by a committor on cells of the state",
    "offsets": "One pattern at every step or place",
    "cut-sets": "Components for the minimal cut sets, and a search for more",
    "phrase-rules": "Several phrases, found by delta debugging",
    "max-affine": "Additive pieces, for the largest of several scores",
    # Their searches for uncovered failure modes.
    "mode-elites": "An elite for each extreme of the state",
    "replays": "Failures replayed at other times",
    "uncovered": "The cross-entropy method on the runs that no fit covers",
    "local-search": "Kernels about the best prompts",
}
