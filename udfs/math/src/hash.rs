//! The seeded hash that assigns rows to experts. It is specified here, and never changes.

/// SplitMix64's output function, applied to the state advanced by one step.
fn scramble(state: u64) -> u64 {
    let z = state.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    z ^ (z >> 31)
}

/// A new key, not negative, from a key and a salt.
pub fn mix(key: i64, salt: i64) -> i64 {
    (scramble(scramble(key as u64) ^ salt as u64) >> 1) as i64
}

/// A key, not negative, for a row of standardised values.
///
/// Values are cut to multiples of 2⁻²⁰, so that rounding errors in standardising, as after a change
/// of units, do not move a row. The offset keeps round numbers away from the cuts.
pub fn hash_row(seed: i64, values: impl IntoIterator<Item = f64>) -> i64 {
    let cut = |value: f64| (value * 1_048_576.0 + std::f64::consts::FRAC_1_PI).floor() as i64 as u64;
    (values.into_iter().fold(scramble(seed as u64), |state, value| scramble(state ^ cut(value))) >> 1) as i64
}
