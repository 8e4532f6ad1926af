"""Why a verb does not take a kind of model, and what to use in its place."""

_FILTERS = {
    "LinearModel": "kalman_filter",
    "ContinuousModel": "kalman_filter",
    "DescriptorModel": "descriptor_filter",
    "NonlinearModel": "extended_kalman_filter or unscented_kalman_filter",
}
_AUTOCOVARIANCES = "The published method fits the autocovariances of an ordinary, constant linear model"
_BY_KIND = {
    **{
        (verb, "DescriptorModel"): "Its state can depend on inputs that are yet to come. Use "
        "descriptor_filter on the record so far."
        for verb in ("OnlineFilter", "export_c")
    },
    ("sample_states", "NonlinearModel"): "Its posterior is not Gaussian, so the paths would not be draws "
    "from it. Use smooth for each step's mean and covariance.",
    ("cramer_rao_bound", "NonlinearModel"): "Its information depends on the path that the state takes. Use "
    "the standard errors of maximum_likelihood on simulated data.",
}
_BY_VERB = {
    **dict.fromkeys(
        ("imm_filter", "particle_filter"), "It needs x[k+1] as a function of x[k]. Use descriptor_filter."
    ),
    **dict.fromkeys(
        ("smooth_noise", "smooth_noise_at"),
        "The noise is estimated through a linear model's equations. Use smooth, and take the residuals of f "
        "and h.",
    ),
    **dict.fromkeys(("als", "als_sdp", "ials"), f"{_AUTOCOVARIANCES}. Use estimate_noise."),
    "smooth_two_filter": "Its backward filter needs x[k+1] as a linear function of x[k]. Use smooth.",
    "steady_state": "Only an ordinary linear model has one constant gain on its state. Use its filter.",
    "cramer_rao_bound": "The bound is worked out for an ordinary linear model. Use the standard errors of "
    "maximum_likelihood on simulated data.",
}


def reason_for(verb: str, model: object) -> str:
    """Sentences to append to the refusal; none for what is not a model."""
    if (kind := type(model).__name__) not in _FILTERS:
        return ""
    if verb.endswith("_filter") and verb not in _BY_VERB:
        return f" Each kind of model has its own filter. Use {_FILTERS[kind]}."
    reason = _BY_KIND.get((verb, kind)) or _BY_VERB.get(verb)
    return f" {reason}" if reason else ""
