//! Shapley values from the worth of coalitions. A coalition is a set of players, a bit each.

use crate::hybrids::shuffled;

/// With more players than this, coalitions are sampled.
const MOST_ENUMERATED: usize = 4;
/// About how many are then tried.
const SAMPLED: usize = 20;

/// `worths` has every coalition's, in the order of their bits.
pub fn shapley_values(worths: &[f64]) -> Vec<f64> {
    let players = worths.len().ilog2() as usize;
    // The chance that a player's predecessors in a random order are a given set of this size.
    let mut chances = vec![1.0 / players as f64; players];
    for size in 1..players {
        chances[size] = chances[size - 1] * size as f64 / (players - size) as f64;
    }
    let of_player = |player: usize| {
        let others = (0..worths.len()).filter(|others| others >> player & 1 == 0);
        others
            .map(|others| {
                chances[others.count_ones() as usize] * (worths[others | 1 << player] - worths[others])
            })
            .sum()
    };
    (0..players).map(of_player).collect()
}

/// Enough coalitions of up to 64 players for their Shapley values: all of a few players', or else those along some orders
/// and their reverses, which is exact if no more than two players act together.
pub struct Coalitions {
    /// The first is empty.
    pub list: Vec<u64>,
    players: usize,
    orders: Vec<Vec<usize>>,
}

impl Coalitions {
    pub fn new(players: usize) -> Self {
        if players <= MOST_ENUMERATED {
            return Self { list: (0..1 << players).collect(), players, orders: Vec::new() };
        }
        let (mut list, mut orders) = (vec![0], Vec::new());
        for pair in 0..(SAMPLED / (2 * players)).max(1) {
            let order = shuffled(players, pair);
            orders.extend([order.iter().rev().copied().collect(), order]);
        }
        for order in &orders {
            list.extend(order.iter().scan(0, |joined, player| {
                *joined |= 1 << player;
                Some(*joined)
            }));
        }
        Self { list, players, orders }
    }

    /// From the worth of each in the list.
    pub fn values(&self, worths: &[f64]) -> Vec<f64> {
        if self.orders.is_empty() {
            return shapley_values(worths);
        }
        let mut values = vec![0.0; self.players];
        for (order, along) in self.orders.iter().zip(worths[1..].chunks(self.players)) {
            for ((&player, after), before) in order.iter().zip(along).zip(worths[..1].iter().chain(along)) {
                values[player] += (after - before) / self.orders.len() as f64;
            }
        }
        values
    }
}
