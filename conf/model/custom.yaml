# No matrices. Give at least model.A, model.C, model.Q and model.R.
{}
