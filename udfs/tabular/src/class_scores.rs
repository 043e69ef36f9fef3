//! How good the probabilities of classes were: for one row, and for many.

use serde::{Deserialize, Serialize};

use crate::ranking::Ranking;

/// What counts as the probability of a class that the model does not know.
const OF_UNKNOWN: f64 = 1e-15;
const RELIABILITY_BINS: usize = 10;
/// A stored curve has a point wherever it has gone this far.
const CURVE_STEP: f64 = 0.02;

/// Of one row.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    /// That of its class.
    pub probability: f64,
    pub is_right: bool,
    /// The squared errors of all the classes' probabilities, or of one's if there are two.
    pub brier: f64,
    /// The probability of the classes that are no likelier than its own.
    pub p_value: f64,
}

impl Verdict {
    /// Of equals, the first.
    pub fn likeliest(probabilities: &[f64]) -> usize {
        (0..probabilities.len())
            .rev()
            .max_by(|&a, &b| probabilities[a].total_cmp(&probabilities[b]))
            .unwrap_or(0)
    }

    pub fn new(probabilities: &[f64], actual: Option<usize>) -> Self {
        let own = actual.map_or(0.0, |class| probabilities[class]);
        let squares = probabilities.iter().map(|probability| probability * probability).sum::<f64>()
            - own * own
            + (1.0 - own).powi(2);
        Self {
            probability: own.max(OF_UNKNOWN),
            is_right: actual == Some(Self::likeliest(probabilities)),
            brier: if probabilities.len() == 2 { 0.5 * squares } else { squares },
            p_value: (1.0 - probabilities.iter().filter(|other| **other > own).sum::<f64>()).max(0.0),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClassScores {
    pub rows: u64,
    pub accuracy: f64,
    pub log_loss: f64,
    pub roc_auc: Option<f64>,
    pub brier_score: f64,
    /// The mean probability of the classes that a row does not have.
    pub mae: f64,
    /// The share of the rows whose class is among the likeliest, which hold the level between them.
    pub coverage: f64,
    /// By actual class, the rows predicted as each.
    pub confusion: Vec<Vec<u64>>,
    /// By class, false and true positive rates.
    pub roc_curves: Vec<(usize, Vec<(f64, f64)>)>,
    /// For bands of probability that occurred: their mean, how often it came true, and how many there were.
    pub reliability: Vec<(f64, f64, u64)>,
}

impl ClassScores {
    /// Those of giving every one of these rows the same `probabilities`, without the curves.
    pub fn of_constant(&self, probabilities: &[f64]) -> Self {
        let counts = Vec::from_iter(self.confusion.iter().map(|predicted| predicted.iter().sum::<u64>()));
        let unknown = (None, self.rows - counts.iter().sum::<u64>());
        let mut tally = ClassTally::new(probabilities.len(), 1.0);
        for (class, rows) in (0..).map(Some).zip(counts).chain([unknown]) {
            tally.add_verdicts(Verdict::new(probabilities, class), rows);
        }
        Self { roc_auc: self.roc_auc.map(|_| 0.5), ..tally.finish() }
    }
}

pub struct ClassTally {
    level: f64,
    rows: u64,
    /// In the order of the scores.
    sums: [f64; 5],
    ranking: Ranking,
    confusion: Vec<Vec<u64>>,
    bands: [(f64, u64, u64); RELIABILITY_BINS],
}

impl ClassTally {
    pub fn new(classes: usize, level: f64) -> Self {
        let confusion = vec![vec![0; classes]; classes];
        Self {
            level,
            rows: 0,
            sums: [0.0; 5],
            ranking: Ranking::default(),
            confusion,
            bands: Default::default(),
        }
    }

    fn add_verdicts(&mut self, Verdict { probability, is_right, brier, p_value }: Verdict, rows: u64) {
        let terms = [
            f64::from(is_right),
            -libm::log(probability),
            brier,
            1.0 - probability,
            f64::from(p_value >= 1.0 - self.level),
        ];
        self.sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += rows as f64 * term);
        self.rows += rows;
    }

    /// `actual` is none for a class that the model does not know.
    pub fn add(&mut self, probabilities: &[f64], actual: Option<usize>) {
        self.add_verdicts(Verdict::new(probabilities, actual), 1);
        self.ranking.add(probabilities, actual);
        actual.into_iter().for_each(|class| self.confusion[class][Verdict::likeliest(probabilities)] += 1);
        for (class, probability) in
            probabilities.iter().enumerate().skip(usize::from(probabilities.len() == 2))
        {
            let (total, came_true, count) =
                &mut self.bands[((probability * RELIABILITY_BINS as f64) as usize).min(RELIABILITY_BINS - 1)];
            (*total, *came_true, *count) =
                (*total + probability, *came_true + u64::from(actual == Some(class)), *count + 1);
        }
    }

    /// There must have been a row.
    pub fn finish(self) -> ClassScores {
        let [accuracy, log_loss, brier_score, mae, coverage] = self.sums.map(|sum| sum / self.rows as f64);
        let mut roc_curves = self.ranking.curves();
        for (_, points) in &mut roc_curves {
            points
                .dedup_by(|next, kept| *next != (1.0, 1.0) && next.0 + next.1 - kept.0 - kept.1 < CURVE_STEP);
        }
        let band = |&(total, came_true, count): &(f64, u64, u64)| {
            (count > 0).then(|| (total / count as f64, came_true as f64 / count as f64, count))
        };
        ClassScores {
            rows: self.rows,
            accuracy,
            log_loss,
            roc_auc: self.ranking.area(),
            brier_score,
            mae,
            coverage,
            confusion: self.confusion,
            roc_curves,
            reliability: self.bands.iter().filter_map(band).collect(),
        }
    }
}
