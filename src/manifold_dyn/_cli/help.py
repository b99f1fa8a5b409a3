"""Sorts the options in the `--help` of a command that has many into groups, with the common ones first."""

import click

# An option that is not listed goes among the others, so a new setting need not be added here.
_GROUPS = {
    "Common options": "d lam eta steps times every output plot overwrite config port no_browser dry_run quiet help",
    "Data and teacher": "covariance overlap exponent spectrum bins teacher teacher_vector teacher_decay rank "
    "teacher_exponent objective batch samples noise",
    "Width and start": "m init rho0 start seed",
    "Optimizer": "momentum nesterov ns_steps coefficients shape_scale bias_correction power weight_decay",
    "Learning-rate schedule": "schedule warmup floor decay_steps cooldown",
    "What to record": "stages delta epsilon targets tail period_tolerance observe directions departure keep_state",
    "Your own axes, and earlier results": "axes after reuse",
    "Engine and precision": "engine reduction perturbation dtype polar basis rtol atol max_steps flow_step",
    "Devices and clusters": "device dask chunk_cells shard num_processes process_id coordinator",
}


class GroupedCommand(click.Command):
    """A command whose help lists its options by topic."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {option.name: record for option in self.get_params(ctx) if (record := option.get_help_record(ctx))}
        groups = {title: [records.pop(x) for x in names.split() if x in records] for title, names in _GROUPS.items()}
        for title, rows in {**groups, "Other options": list(records.values())}.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
