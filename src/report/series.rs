//! The few series that a report draws: their latest rows, their forecasts and their backtests.

use std::sync::Arc;

use dgp_series::{Exhibit, History, PARTS, Predictor};

use super::accuracy::USUAL_LEVEL;
use crate::model::{ExpertReader, Model, Series, normal_quantile};
use crate::storage::blocking;
use crate::{Result, Session};

/// The history that is drawn spans this many horizons, and has so many rows at most.
const HORIZONS: usize = 8;
const MOST_ROWS: usize = 1500;

pub(super) struct Drawn {
    pub(super) key: String,
    /// Each row's time and target.
    pub(super) history: Vec<(f64, f64)>,
    /// Each row's time, mean, and the ends of its interval.
    pub(super) forecast: Vec<[f64; 4]>,
    /// The same from each origin.
    pub(super) backtests: Vec<Vec<[f64; 4]>>,
    /// At the times of both.
    pub(super) components: Vec<(f64, [f64; PARTS])>,
}

fn draw(shared: &dgp_series::Model, history: &History, Exhibit { key, runs }: Exhibit) -> Result<Drawn> {
    let mut starts = Vec::from_iter(
        (0..history.len()).filter(|&row| row == 0 || history.time(row) != history.time(row - 1)),
    );
    let starts = starts.split_off(starts.len().saturating_sub((HORIZONS * shared.horizon).min(MOST_ROWS)));
    let unknown = vec![f64::NAN; history.width];
    let past = starts.iter().map(|&row| (history.time(row), history.values(row)));
    let future = shared.calendar.following(history).take(shared.horizon).map(|time| (time, &unknown[..]));
    let queries: Vec<_> = past.chain(future).collect();
    let predictions = Predictor::new(shared, history)?.predict(&queries)?;
    let rows =
        || queries.iter().zip(&predictions).map(|((time, _), prediction)| (*time, prediction.outcomes));
    let reach = normal_quantile(0.5 + 0.5 * USUAL_LEVEL);
    let point = |(time, outcomes): (f64, dgp_series::Outcomes)| {
        let [lower, upper] = outcomes.interval(reach, false);
        [time, outcomes.mean(), lower, upper]
    };
    let shown = starts[0]..history.len();
    Ok(Drawn {
        key,
        history: shown
            .clone()
            .step_by(shown.len().div_ceil(2 * MOST_ROWS))
            .map(|row| (history.time(row), history.target(row)))
            .collect(),
        forecast: rows().skip(starts.len()).map(point).collect(),
        backtests: runs,
        components: rows().map(|(time, outcomes)| (time, outcomes.components())).collect(),
    })
}

/// Those whose backtests the model keeps, or else its first series.
pub(super) async fn read(session: &Session, model: &Model, series: &Series) -> Result<Vec<Drawn>> {
    let (runtime, method) = (session.engine.runtime(), &model.specification().method);
    let mut exhibits: Vec<Exhibit> =
        serde_json::from_slice(&method.file(Series::EXHIBITS)?.read(runtime, &model.folder).await?)?;
    let (mut reader, mut all) =
        (ExpertReader::open(Arc::clone(runtime), &model.folder, &method.experts).await?, Vec::new());
    for expert in 0..method.experts.count {
        if !exhibits.is_empty() {
            break;
        }
        let first = Series::read(&mut reader, expert).await?.into_iter().next();
        exhibits.extend(first.map(|history| Exhibit { key: history.key, runs: Vec::new() }));
    }
    for exhibit in exhibits {
        let held = Series::read(&mut reader, Series::expert_of(&exhibit.key, method.experts.count)).await?;
        if let Some(history) = held.into_iter().find(|history| history.key == exhibit.key) {
            let shared = series.shared.clone();
            all.push(blocking(move || draw(&shared, &history, exhibit)).await?);
        }
    }
    Ok(all)
}
