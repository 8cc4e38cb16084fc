"""Which tests are `quick`, and which are `thorough`. CI runs all, so this only says when."""

import re

#: These compile or sample for long.
THOROUGH = [
    r"test_a_batched_solver_and_its_gradient\[(?!logdet)",
    r"test_a_notebook_draws",
    r"test_a_run_goes_on_from_an_earlier_posterior",
    r"test_a_solver_and_its_gradient_trace_there_too\[(?!jax-(logdet|jade)-f4)",
    r"test_a_wrong_conditional_is_caught",
    r"test_bic_finds_the_rank",
    r"test_default_single_precision_gradients_are_good_in_any_unit\[(?!logdet)",
    r"test_forward_and_reverse_match_central_differences\[True-(?!logdet|jade)",
    r"test_four_devices\[(?!batch-Explicit)",
    r"test_independent_solves_finish_on_two_threads",
    r"test_intervals_cover(\[|_on_average)",
    r"test_large_problems_with_a_start",
    r"test_matrix_kernel_matches_importance_sampling",
    r"test_orthogonality_survives|test_orthonormality_survives",
    r"test_parts_and_shrinking_loops_change_no_result\[jacobi",
    r"test_scratch_is_at_most_five_times_the_input\[(?!logdet)",
    r"test_statuses_and_solutions_agree\[\w+-c",
    r"test_the_blind_priors_cover_the_truth",
    r"test_the_compressed_sampler_agrees_with_the_kernel\[False",
    r"test_the_derivative_of_von_mises_fisher_is_its_covariance\[(2|10)-",
    r"test_the_engine_pulls_back_as_jax_does\[(?!logdet|wedge-c16)",
    r"test_the_gradients_of_real_sets_are_within_a_percent\[\w+-jax",
    r"test_the_number_of_threads_changes_no_bit",
    r"test_the_papers_design",
    r"test_the_real_sounds_are_recovered",
    r"test_the_sampler_keeps_the_joint_distribution",
]
#: Each solver compiles for seconds on the JAX path. These cover L-BFGS, sweeps and U-WEDGE there,
#: and `tests/engine` compares all solvers on both paths.
ROUTINE_ON_JAX = {"logdet", "jacobi", "uwedge"}
#: Files whose tests, on the engine, compile next to nothing.
QUICK = {
    "test_bad_input",
    "test_compat",
    "test_compensated",
    "test_estimators",
    "test_float_range",
    "test_hard_sets",
    "test_metrics",
    "test_ordinary_input",
    "test_package",
    "test_published",
    "test_recordings",
    "test_remedies",
}


def tier_of(item):
    """Return the marker of a test, or None for one that is routine but not quick."""
    given = item.callspec.params if hasattr(item, "callspec") else {}
    name, on_jax = given.get("name"), given.get("path") == "jax"
    # AC-DC runs in JAX on either path.
    if item.path.parent.name == "solvers" and (on_jax or name == "acdc"):
        routine = on_jax and name in ROUTINE_ON_JAX | {"acdc"}
        return None if routine else "thorough"
    if item.path.stem == "test_starts_and_order" and (on_jax or name == "acdc"):
        return "thorough"
    if re.match("|".join(THOROUGH), item.name):
        return "thorough"
    return "quick" if item.path.stem in QUICK else None
