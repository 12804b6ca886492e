"""Policy files, results and the run folder."""
