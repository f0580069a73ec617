"""The keys of GNPy's files, from version 2.1 on and in both layouts: which bear on the SNR, and what each may hold."""

from dataclasses import replace

from gnpy.core.parameters import DEFAULT_RAMAN_COEFFICIENT

from jaxisrs.io.gnpy import validators as expect
from jaxisrs.io.gnpy.validators import Context, JsonObject, Validator, anything, flag, list_of, name, number, quantity

_NAMES = list_of(name)
_DB = number(-100, 100, "dB")
_DBM = number(-100, 100, "dBm")
_OSNR = number(-20, 1000, "dB")
_LOSS = number(0, 60, "dB")
_MEASURED_LOSS = number(-60, 60, "dB")  # an OTDR's gainer, or a correction to a span's loss, is negative
_POSITIVE = number(1e-12)
_FREQUENCY = number(3e13, 1e15, "Hz")
_WAVE_FREQUENCY = quantity("frequency_thz", "Hz", 1e-12)
_PMD = number(0, 1e-9, "s")
_PDL = number(0, 20, "dB")
_ROLL_OFF = number(0, 1)
_LENGTH_UNITS = expect.one_of("km", "m")
_BAND = {"f_min": _FREQUENCY, "f_max": _FREQUENCY}

# Fibers

_LOSS_COEF = quantity("loss_db_km", "dB/km")
_DISPERSION_TABLE = expect.table("frequency", _FREQUENCY, ("value", "dispersion"), number(-5e-4, 5e-4))
_LOSS_TABLE = expect.table("frequency", _FREQUENCY, ("value", "loss_coef_value", "loss_coef_power"), _LOSS_COEF)
_RAMAN_GAIN = quantity("raman_gain_per_w_km", "1/(W m)", 1e3)
_RAMAN_TABLE = expect.table("frequency_offset", number(1e11, 1e14, "Hz"), ("g0", "cr"), _RAMAN_GAIN, typical=max)


def _loss_coef(value: object, context: Context) -> object:
    return (_LOSS_TABLE if isinstance(value, dict | list) else _LOSS_COEF)(value, context)


def _raman_gain(value: object, context: Context) -> dict[str, object]:
    """`raman_coefficient`, or the older `raman_efficiency`, which names no pump."""
    beside = value if isinstance(value, dict) else {}
    reference_hz = beside.get("reference_frequency", DEFAULT_RAMAN_COEFFICIENT["reference_frequency"])
    return {
        **_RAMAN_TABLE(beside.get("g0_per_frequency", value), context),
        "reference_frequency": context.inside("reference_frequency").read(number(1e14, 4e14, "Hz"), reference_hz),
    }


_FIBER_PROPERTIES = {
    "dispersion": quantity("dispersion_ps_nm_km", "s/m²", 1e6),
    "effective_area": quantity("effective_area_um2", "m²", 1e12),
    "gamma": quantity("gamma_per_w_km", "1/(W m)", 1e3),
}
_FIBER_PARAMS = JsonObject(
    required={"length": number(), "length_units": _LENGTH_UNITS, "loss_coef": _loss_coef},
    optional={
        **_FIBER_PROPERTIES,
        **dict.fromkeys(("att_in", "con_in", "con_out"), _MEASURED_LOSS),
        "dispersion_slope": quantity("slope_ps_nm2_km", "s/m³", 1e-3),
        "dispersion_per_frequency": _DISPERSION_TABLE,
        "ref_frequency": _WAVE_FREQUENCY,
        "ref_wavelength": quantity("reference_nm", "m", 1e9),
        "raman_coefficient": _raman_gain,
        "lumped_losses": list_of(JsonObject({"position": number(), "loss": _MEASURED_LOSS})),
    },
    harmless={"pmd_coef": _PMD},
    renamed={"loss_coef_per_frequency": "loss_coef", "raman_efficiency": "raman_coefficient"},
)
_PUMP_POWER = quantity("power_mw", "W", 1e3)
_DIRECTION = expect.one_of("coprop", "counterprop")
_PUMP = JsonObject({"power": _PUMP_POWER, "frequency": _WAVE_FREQUENCY, "propagation_direction": _DIRECTION})
_PUMPING = JsonObject({"temperature": quantity("temperature_k", "K"), "raman_pumps": list_of(_PUMP)})
_FIBER_TYPE = JsonObject(
    required={"type_variety": name},
    optional={
        **_FIBER_PROPERTIES,
        "raman_efficiency": _raman_gain,
        "loss_coef_ripple": list_of(JsonObject({"frequency": _FREQUENCY, "loss_coef_ripple_value": _DB})),
    },
    harmless={"pmd_coef": _PMD},
    defaults={"pmd_coef": 0},
)

# Amplifiers

_LIMITS = {"gain_flatmax": _DB, "gain_min": _DB, "p_max": number(-50, 50, "dBm")}
_PROFILES = {"nf_fit_coeff": expect.polynomial, **dict.fromkeys(("nf_ripple", "gain_ripple", "dgt"), expect.numbers)}
_DESIGN_FLAGS = dict.fromkeys(("allowed_for_design", "out_voa_auto", "raman"), flag)
_POLARIZATION = {"pmd": _PMD, "pdl": _PDL}
_AMPLIFIER_PARAMS = JsonObject(optional={**_LIMITS, **_BAND, **_PROFILES, **_DESIGN_FLAGS}, harmless=_POLARIZATION)
_OPERATIONAL = JsonObject(optional=dict.fromkeys(("gain_target", "delta_p", "tilt_target", "out_voa", "in_voa"), _DB))
_AMPLIFIER_MODELS: dict[str, dict[str, Validator]] = {
    "variable_gain": {**_LIMITS, "nf_min": _DB, "nf_max": _DB},
    "fixed_gain": {**_LIMITS, "nf0": _DB},
    "advanced_model": {**_LIMITS, "advanced_config_from_json": name},
    "openroadm": {**_LIMITS, "nf_coef": expect.polynomial},
    "openroadm_preamp": _LIMITS,
    "openroadm_booster": _LIMITS,
    "dual_stage": {"gain_min": _DB, "preamp_variety": name, "booster_variety": name},
    "multi_band": {"amplifiers": _NAMES},
}


def _amplifier_type(value: object, context: Context) -> dict[str, object] | None:
    given = value.get("type_def") if isinstance(value, dict) else None
    model = context.inside("type_def").read(expect.one_of(*_AMPLIFIER_MODELS), given or "variable_gain")
    if model is None:
        return None
    optional = {**_BAND, **_DESIGN_FLAGS, "type_def": anything, "other_name": _NAMES}
    if model in ("variable_gain", "fixed_gain"):
        optional["default_config_from_json"] = name
    keys = JsonObject({"type_variety": name, **_AMPLIFIER_MODELS[model]}, optional, _POLARIZATION)
    return keys(value, context) | {"type_def": model}


AMPLIFIER_CONFIG = JsonObject(
    required={"dgt": expect.numbers},
    optional={**_LIMITS, **_BAND, **_PROFILES},
    # GNPy 2 took this band where the file gave none.
    defaults={"f_min": 191.35e12, "f_max": 196.1e12, "nf_ripple": [0.0], "gain_ripple": [0.0]},
)

# ROADMs

POWER_TARGETS = {
    "target_pch_out_db": _DBM,
    "target_psd_out_mWperGHz": _POSITIVE,
    "target_out_mWperSlotWidth": _POSITIVE,
}
_DEGREE_TARGETS = {
    "per_degree_pch_out_db": _DBM,
    "per_degree_psd_out_mWperGHz": _POSITIVE,
    "per_degree_psd_out_mWperSlotWidth": _POSITIVE,
}
_ANY_AMPLIFIER: dict[str, list[str]] = {"preamp_variety_list": [], "booster_variety_list": []}
_EDGES = ("lower-frequency", "upper-frequency")
_FREQUENCY_RANGE = JsonObject(optional=dict.fromkeys(_EDGES, _FREQUENCY), defaults=dict.fromkeys(_EDGES))
_OTHER_IMPAIRMENTS = ("cd", "inband-crosstalk", "noise-figure", "minloss", "typloss", "pmin", "pmax", "ptyp")
_IMPAIRMENT = JsonObject(
    required={"frequency-range": _FREQUENCY_RANGE},
    optional={"roadm-maxloss": _LOSS, "roadm-osnr": _OSNR},
    harmless={"roadm-pmd": _PMD, "roadm-pdl": _PDL, **{f"roadm-{key}": number() for key in _OTHER_IMPAIRMENTS}},
    defaults={"roadm-pmd": 0, "roadm-pdl": 0},
)
_PATH_IMPAIRMENTS = JsonObject(
    required={"roadm-path-impairments-id": expect.whole_number},
    optional={f"roadm-{way}-path": list_of(_IMPAIRMENT) for way in ("express", "add", "drop")},
)
_RESTRICTIONS = JsonObject(optional=dict.fromkeys(_ANY_AMPLIFIER, _NAMES))
_ROADM_KEYS = {**POWER_TARGETS, "add_drop_osnr": _OSNR, "roadm-path-impairments": list_of(_PATH_IMPAIRMENTS)}
_BANDS = list_of(JsonObject(_BAND, {"spacing": number(1e8, 1e14, "Hz"), "number-of-channels": expect.whole_number}))
_DESIGN_BANDS = {"design_bands": _BANDS, "per_degree_design_bands": expect.by_name(_BANDS)}
_DEGREE_IMPAIRMENT = JsonObject({"from_degree": name, "to_degree": name, "impairment_id": expect.whole_number})
_ROADM_PARAMS = JsonObject(
    optional={
        **_ROADM_KEYS,
        **_DESIGN_BANDS,
        **{key: expect.by_name(target) for key, target in _DEGREE_TARGETS.items()},
        "restrictions": _RESTRICTIONS,
        "per_degree_power_targets": list_of(JsonObject({"degree_uid": name}, _DEGREE_TARGETS)),
        "per_degree_design_bands_targets": list_of(JsonObject({"degree_uid": name, "design_bands": _BANDS})),
        "per_degree_impairments": list_of(_DEGREE_IMPAIRMENT),
    },
    harmless=_POLARIZATION,
)
_ROADM_TYPE = JsonObject(
    optional={**_ROADM_KEYS, "type_variety": name, "restrictions": replace(_RESTRICTIONS, defaults=_ANY_AMPLIFIER)},
    harmless=_POLARIZATION,
    defaults={"type_variety": "default", "restrictions": _ANY_AMPLIFIER, "pmd": 0, "pdl": 0},
)

# Channels and transceivers

_SI = JsonObject(
    optional={
        **dict.fromkeys(("f_min", "f_max", "baud_rate", "spacing"), number()),
        **dict.fromkeys(("power_dbm", "tx_power_dbm"), _DBM),
        "tx_osnr": _OSNR,
        "type_variety": name,
        "use_si_channel_count_for_design": flag,
    },
    harmless={"power_range_db": expect.stepped_range, "roll_off": _ROLL_OFF, "sys_margins": _DB},
    defaults={"power_range_db": [0, 0, 0], "roll_off": 0.15, "sys_margins": 0},
    renamed={"power_range_dict_db": "power_range_db"},
)
SI_WITH_MARGINS = replace(_SI, optional={**_SI.optional, "sys_margins": _DB})
SPECTRUM_PART = JsonObject(
    required=dict.fromkeys(("f_min", "f_max", "baud_rate", "slot_width"), number()),
    optional={"delta_pdb": _DB, "tx_power_dbm": _DBM, "tx_osnr": _OSNR},
    harmless={"roll_off": _ROLL_OFF, "label": name},
    defaults={"roll_off": 0.15},
)
_OTHER_MODE_KEYS = (
    *("bit_rate", "cost", "min_spacing", "roll_off", "penalties", "detailed_rx", "equalization_offset_db"),
    *("tx_power_dbm", *(f"{end}-channel-power-{limit}-dbm" for end in ("tx", "rx") for limit in ("min", "max"))),
)
_MODE = JsonObject(
    required={"format": name},
    optional={"OSNR": _OSNR, "other_name": _NAMES},
    harmless={"baud_rate": _POSITIVE, "tx_osnr": _OSNR, **dict.fromkeys(_OTHER_MODE_KEYS, anything)},
)
_TRANSCEIVER_TYPE = JsonObject(
    required={"type_variety": name},
    optional={"mode": list_of(_MODE), "other_name": _NAMES},
    harmless={"frequency": anything, "comment": anything},
    defaults={"mode": []},
)

# The library's sections, and the network's elements

_SPAN = JsonObject(
    optional={
        **dict.fromkeys(("padding", "EOL", "con_in", "con_out"), _MEASURED_LOSS),
        **dict.fromkeys(("target_extended_gain", "span_loss_ref", "voa_margin", "voa_step"), _DB),
        **dict.fromkeys(("max_fiber_lineic_loss_for_raman", "power_slope"), number()),
        "power_mode": flag,
        "delta_power_range_db": expect.stepped_range,
        "max_length": _POSITIVE,
        "length_units": _LENGTH_UNITS,
    },
    harmless={"max_loss": number()},
    renamed={"delta_power_range_dict_db": "delta_power_range_db"},
)
SECTIONS: dict[str, Validator] = {
    "Edfa": _amplifier_type,
    "Fiber": _FIBER_TYPE,
    "RamanFiber": _FIBER_TYPE,
    "Roadm": _ROADM_TYPE,
    "Span": _SPAN,
    "SI": _SI,
    "Transceiver": _TRANSCEIVER_TYPE,
}

_LOCATION = JsonObject(harmless={"latitude": number(), "longitude": number(), "city": anything, "region": anything})
LABELS: dict[str, Validator] = {"name": anything, "metadata": JsonObject(harmless={"location": _LOCATION})}
_TYPED = {"type_variety": name}
_AMPLIFIER = {"operational": _OPERATIONAL, "params": _AMPLIFIER_PARAMS}
_BAND_AMPLIFIERS = list_of(JsonObject(_TYPED, _AMPLIFIER))
_ELEMENTS = {
    "Transceiver": JsonObject(optional={"params": JsonObject(optional=_DESIGN_BANDS)}),
    "Fiber": JsonObject(required={**_TYPED, "params": _FIBER_PARAMS}),
    "RamanFiber": JsonObject(required={**_TYPED, "params": _FIBER_PARAMS, "operational": _PUMPING}),
    "Fused": JsonObject(optional={"params": JsonObject(optional={"loss": _MEASURED_LOSS})}),
    "Roadm": JsonObject(optional={**_TYPED, "params": _ROADM_PARAMS}),
    "Edfa": JsonObject(optional={**_TYPED, **_AMPLIFIER, "variety_list": _NAMES}),
    "Multiband_amplifier": JsonObject(optional={**_TYPED, "amplifiers": _BAND_AMPLIFIERS, "variety_list": _NAMES}),
}
CONNECTION = JsonObject({"from_node": expect.uid, "to_node": expect.uid})


def element(value: object, context: Context) -> dict[str, object] | None:
    given = expect.as_dict(value).get("type")
    type_name = context.inside("type").read(expect.one_of(*_ELEMENTS), given)
    if type_name is None:
        return None
    own = _ELEMENTS[type_name]
    keys = JsonObject({"uid": expect.uid, "type": anything, **own.required}, own.optional, LABELS)
    return keys(value, context) | {"type": type_name}
