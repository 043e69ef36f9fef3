//! The importance of a series' inputs, on rows that are each judged from the others.

use std::sync::Arc;

use dgp_explain::shuffled;
use dgp_series::{History, Predictor};

use crate::Result;
use crate::dataflow::Runner;
use crate::features::Encoder;
use crate::model::{ExpertFiles, ExpertReader, Importance, Series};
use crate::storage::Location;

const MOST_SERIES: usize = 8;
/// So many rows are tried in all, among so many of each series' latest.
const TRIES: usize = 128;
const LATEST_ROWS: usize = 384;

/// For each feature, of which the first is the time. The fitted `experts` are in `folder`.
pub(super) async fn measure(
    runner: &Runner,
    (folder, experts): (&Location, &ExpertFiles),
    shared: &dgp_series::Model,
    encoder: &Encoder,
) -> Result<Option<Vec<f64>>> {
    if shared.inputs.is_empty() {
        return Ok(None);
    }
    let mut reader = ExpertReader::open(Arc::clone(runner.engine.runtime()), folder, experts).await?;
    let mut some = Vec::new();
    for expert in 0..experts.count {
        some.extend(Series::read(&mut reader, expert).await?);
        if some.len() >= MOST_SERIES
            || some.iter().map(History::len).sum::<usize>() > MOST_SERIES * LATEST_ROWS
        {
            break;
        }
    }
    some.truncate(MOST_SERIES);
    let (shared, encoder) = (shared.clone(), encoder.clone());
    let measure = move || {
        let mut importance = Importance::new(&encoder);
        for history in &some {
            add(&mut importance, &shared, history, TRIES / some.len())?;
        }
        Ok(importance.finish())
    };
    runner.compute(measure).await
}

fn add(
    importance: &mut Importance,
    shared: &dgp_series::Model,
    history: &History,
    tries: usize,
) -> Result<()> {
    let latest = history.len().min(LATEST_ROWS);
    let mut rows =
        Vec::from_iter(shuffled(latest, 0).into_iter().take(tries).map(|back| history.len() - 1 - back));
    rows.sort_unstable();
    // Each row as it is, and then with each input from another row.
    let mut variants = Vec::new();
    for (&row, donor) in rows.iter().zip(shuffled(history.len(), 1)) {
        variants.extend((0..=history.width).map(|feature| {
            let source = |input: usize| if input + 1 == feature { donor } else { row };
            (
                history.time(row),
                Vec::from_iter((0..history.width).map(|input| history.values(source(input))[input])),
            )
        }));
    }
    let queries = Vec::from_iter(variants.iter().map(|(time, values)| (*time, &values[..])));
    let predictions = Predictor::new(shared, history)?.predict(&queries)?;
    for (&row, found) in rows.iter().zip(predictions.chunks(1 + history.width)) {
        importance.add(history.target(row), &found[0], found, |found| vec![found.outcomes.mean()]);
    }
    Ok(())
}
