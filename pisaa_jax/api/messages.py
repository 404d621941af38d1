"""Why a run stopped, in the words of `result.message`."""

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
    "profiled": "Followed each profile to its end.",
    "running": "The search is not over.",
    "converged": "Converged.",
    "noise": "Estimated the best point of a noisy objective; give a budget for a closer one.",
    "effort": "Used up the default effort; give max_time to search longer.",
}
