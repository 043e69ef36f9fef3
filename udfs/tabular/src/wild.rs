//! Tells a few wild values from a heavy tail: a tail thins out, and wild values lie past a gap.

use crate::table::quantile;

/// How many times as far out as any ordinary value of a column a wild one lies.
pub const WILD_GAP: f64 = 8.0;
const FEWEST_VALUES: usize = 12;
/// At most one value in this many, on a side, is wild.
const RARITY: usize = 20;
/// A gap must also be this many times as wide, in logarithms, as the next `TAIL` values are spread.
const TAIL_WIDTHS: f64 = 3.0;
const TAIL: usize = 10;

/// The bounds of the ordinary among the `sorted` values, which are infinite where none is wild. A wild one lies
/// over `gap` times as far from the other side as any ordinary one.
pub fn fences(sorted: &[f64], gap: f64) -> [f64; 2] {
    if sorted.len() < FEWEST_VALUES {
        return [f64::NEG_INFINITY, f64::INFINITY];
    }
    let (most, tail, last) = ((sorted.len() / RARITY).max(1), TAIL.min(sorted.len() / 4), sorted.len() - 1);
    [(-1.0, 0.9), (1.0, 0.1)].map(|(sign, other_side): (f64, f64)| {
        let origin = quantile(sorted, other_side);
        let distance = |rank: usize| sign * (sorted[if sign < 0.0 { rank } else { last - rank }] - origin);
        let is_gap = |&wild: &usize| {
            let (outer, edge, inner) = (distance(wild - 1), distance(wild), distance(wild + tail));
            inner > 0.0 && outer / edge > gap.max((edge / inner).powf(TAIL_WIDTHS))
        };
        (1..=most).rfind(is_gap).map_or(sign * f64::INFINITY, |wild| origin + sign * gap * distance(wild))
    })
}
