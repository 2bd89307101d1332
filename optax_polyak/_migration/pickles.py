"""The classes that pickles of formats 1 to 4 name. They hold values, but no field names."""

_FIELDS = {
    "AccumulationState": "num_seen num_finite num_dropped means inner_state",
    "Accumulator": "values phase",
    "AdaGradNormState": "learning_rate num_skipped squares",
    "AdaSPSAdamState": "num_steps mean_square rule velocity",
    "AdaSVRGState": "adagrad grad_norm next_grad_norm curvature next_curvature",
    "AutoAdamWState": "num_steps num_skipped learning_rate mean mean_square norms units "
    "step_size",
    "AutoSVRGState": "learning_rate num_skipped num_strikes num_vetoes curvature variation "
    "full_grad_norm trust scales secants velocity jump_pending",
    "AverageState": "num_averaged average excess",
    "Curvature": "first largest",
    "DecSPSMemory": "smallest_ratio num_steps",
    "DirectionState": "sign inner_state",
    "GradientNorms": "typical rms excess",
    "History": "epoch loss grad_norm learning_rate num_skipped gradient_evaluations",
    "LeafSizesState": "sizes",
    "LinesearchState": "learning_rate num_skipped num_linesearch_steps armijo_step memory",
    "Means": "updates grad value f_min",
    "MinimizeResult": "params state history status message",
    "MinimizeState": "opt_state averaging sampling_key epoch first_grad_norm",
    "PolyakState": "learning_rate num_skipped memory",
    "ProxyState": "curvature inner_state",
    "RotatedAdamState": "num_steps mean mean_square bases",
    "SGDState": "learning_rate num_steps",
    "SVRGState": "num_steps key wait refresh_due num_refreshes has_snapshot snapshot "
    "inner_state",
    "Scales": "peaks total unit typical_share num_snapshots",
    "Secants": "moves changes oldest",
    "SkipCountState": "num_skipped inner_state",
    "Snapshot": "point full_grad",
    "StepSize": "share trend rise num_backoffs is_pretrained",
    "StepSizeState": "learning_rate num_skipped num_steps values highest gap slope "
    "grad_norm",
    "Sum": "total excess",
    "Typical": "num_terms size",
    "Units": "first growth kept",
}
FIELDS = {name: tuple(fields.split()) for name, fields in _FIELDS.items()}

# Where pickles look for a class: format 2 in `_stored`, and format 1 in the others.
MODULES = {
    "optax_polyak._stored": [*FIELDS],
    "optax_polyak._accumulator": ["Accumulator"],
    "optax_polyak._adagrad": ["AdaGradNormState", "AdaSVRGState"],
    "optax_polyak._adasps_adam": ["AdaSPSAdamState"],
    "optax_polyak._auto_svrg": ["AutoSVRGState"],
    "optax_polyak._coordinate_scales": ["Scales"],
    "optax_polyak._extrapolation": ["Secants"],
    "optax_polyak._iterates": ["AverageState"],
    "optax_polyak._linesearch": ["LinesearchState"],
    "optax_polyak._loopless": ["Curvature", "ProxyState", "SGDState"],
    "optax_polyak._minimize.driver": ["History", "MinimizeResult"],
    "optax_polyak._minimize.loop": ["MinimizeState"],
    "optax_polyak._numerics": ["Sum"],
    "optax_polyak._polyak": ["DecSPSMemory", "PolyakState"],
    "optax_polyak._skip": ["SkipCountState"],
    "optax_polyak._svrg": ["Snapshot", "SVRGState"],
}
