"""Answer what a given treatment costs and does, in one problem or in a cohort."""
