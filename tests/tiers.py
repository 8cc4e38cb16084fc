"""Which tests are `quick`, and which are `thorough`. CI runs all, so this only says when."""

import re

#: These compile or sample for long.
THOROUGH = [
    r"test_a_bingham_fit_in_a_thousand|test_bingham_in_a_thousand",
    r"test_a_bad_room_in_a_batch",
    r"test_real_sets_come_out_as_well_as_in_jax\[(?!logdet-4096)",
    r"test_hard_sets_give_the_components_of_the_jax_code\[(?!logdet)",
    r"test_a_batch_equals_its_members\[jax-(?!logdet)",
    r"test_a_batched_solver_and_its_gradient\[(?!logdet)",
    r"test_a_masked_failure_leaves",
    r"test_a_notebook_draws",
    r"test_a_real_cyclic_shift",
    r"test_a_room_has_|test_a_room_is_separated_alike",
    r"test_a_run_goes_on_from_an_earlier_posterior",
    r"test_a_sampler_or_an_application",
    r"test_a_solver_and_its_gradient_trace_there_too\[(?!jax-(logdet|jade)-f4)",
    r"test_a_thousand_lengths",
    r"test_a_use_traces_in_shard_map",
    r"test_a_wrong_conditional_is_caught",
    r"test_acdc_reaches_the_least_squares_fit",
    r"test_an_update_keeps_the_law\[(?!routine)|test_an_update_mixes\w+\[(?!routine)",
    r"test_the_auxiliary_scheme_m|test_repeating_the_points_changes_no_fit\[0.3",
    r"test_bic_finds_the_rank",
    r"test_closed_forms_at_every_concentration",
    r"test_ctrl_c_ends_the_solve_and_the_next_call_works\[jax",
    r"test_default_single_precision_gradients_are_good_in_any_unit\[(?!logdet)",
    r"test_derivatives_match_central_differences",
    r"test_derivatives_with_n_components\[(?!logdet)",
    r"test_forward_and_reverse_match_central_differences\[False-(jadoc|ffdiag)",
    r"test_forward_and_reverse_match_central_differences\[True-(?!logdet|jade)",
    r"test_four_devices\[(?!batch-Explicit)",
    r"test_fits_of_draws_are_maxima|test_derivatives_survive_scan",
    r"test_gradients_of_rank_deficient_data",
    r"test_independent_solves_finish_on_two_threads",
    r"test_intervals_cover",
    r"test_it_passes_in_single_precision_without_the_engine",
    r"test_large_problems_with_a_start",
    r"test_many_sets_are_told_apart",
    r"test_long_chains_of_updates|test_updates_keep_a_joint_law",
    r"test_matrices_that_differ_by_a_thousandth\[jax",
    r"test_matrix_kernel_matches_importance_sampling",
    r"test_nuts_|test_a_latent_site_starts",
    r"test_orthogonality_survives|test_orthonormality_survives",
    r"test_parts_and_lanes_change_no_result",
    r"test_recorded_speech_comes_out_better_than_by_auxiva\[3",
    r"test_scratch_is_at_most_five_times_the_input\[(?!logdet)",
    r"test_second_derivatives\[(?!wedge)",
    r"test_singular_covariances_with_repeated_zero",
    r"test_statuses_and_solutions_agree\[\w+-c",
    r"test_thirty_components|test_loo_|test_the_rank_of_exact_sets|test_runs_of_different_power",
    r"test_the_default_prior_is_the_same_under_jit",
    r"test_the_blind_priors_cover_the_truth",
    r"test_the_compressed_sampler_agrees_with_the_kernel\[False",
    r"test_the_derivative_of_von_mises_fisher_is_its_covariance\[(2|10)-",
    r"test_the_engine_pulls_back_as_jax_does\[(?!logdet|wedge-c16)",
    r"test_the_examples_of_a_page_run_in_order\[(?!README|solvers|derivatives)",
    r"test_the_gradient_of_a_room_\w+\[square",
    r"test_the_gradients_of_real_sets_are_within_a_percent\[\w+-jax",
    r"test_the_narrower_registers",
    r"test_the_number_of_threads_changes_no_bit",
    r"test_the_papers_design",
    r"test_the_real_sounds_are_recovered",
    r"test_the_sampler_keeps_the_joint_distribution",
    r"test_the_sanitizers_find_nothing",
    r"test_the_size_of_the_weights_changes_nothing\[jax",
    r"test_the_spread_is_that_of_independent_recordings",
    r"test_the_weakest_components_of_real_sets\[jax-(?!jacobi)",
    r"test_those_settings_change_no_number",
    r"test_two_derivatives_(of_a_fit|in_the_point|in_the_parameter\[.*jacrev)",
    r"test_two_processes_on_loopback",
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
    # AC-DC runs in JAX on either path, and compiles longest.
    if item.path.parent.name == "solvers" and (on_jax or name == "acdc"):
        routine = on_jax and name in ROUTINE_ON_JAX and not re.match("|".join(THOROUGH), item.name)
        return None if routine else "thorough"
    if item.path.stem == "test_starts_and_order" and (on_jax or name == "acdc"):
        return "thorough"
    if re.match("|".join(THOROUGH), item.name):
        return "thorough"
    return "quick" if item.path.stem in QUICK else None
