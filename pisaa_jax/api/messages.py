"""Why a run stopped, in the words of `result.message` and its notes."""

MESSAGES = {
    "iterations": "Ran all iterations.",
    "max_evaluations": "Used up max_evaluations.",
    "max_time": "Used up max_time.",
    "budget": "Used up the budget.",
    "target": "Reached the target.",
    "target_ess": "Reached target_ess.",
    "precise": "Measured the volumes down to the lowest energies found.",
    "callback": "Stopped by the callback.",
    "SIGINT": "Interrupted by Ctrl-C.",
    "SIGTERM": "Interrupted by SIGTERM.",
    "converged": "Converged: independent searches reached the same minimum.",
    "noise": "Estimated the best point of a noisy objective; give a budget for a closer one.",
    "effort": "Used up the default effort; give max_time to search longer.",
}
NOT_FOUND = "No point with a finite value was found."
NOT_BEGUN = "The search had not begun."
SLOW_START = (
    "Most of max_time went by before the search could begin, as it does while a new function is "
    "compiled. Raise max_time, or call again."
)
