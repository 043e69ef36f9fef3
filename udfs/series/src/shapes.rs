//! The shape that each season has in a table's series on average. A short series starts from it.

use dgp_math::Error;
use dgp_math::internal::map_on_threads;
use dgp_tabular::mean;

use crate::filter::Filter;
use crate::kernel::Kernel;
use crate::window::Window;

const MOST_PHASES: usize = 366;
/// A series has a say in a season's shape if it shows this many cycles.
const FEWEST_CYCLES: f64 = 1.5;

/// For each season of `kernel`, which has no shapes yet. It is empty where no series is long enough.
pub(crate) fn shapes(kernel: &Kernel, windows: &[Window]) -> Result<Vec<Vec<f64>>, Error> {
    let of_series = |window: &Window| {
        let (first, last) = (window.positions[0], window.positions[window.len() - 1]);
        let filter = Filter::new(kernel.clone(), window.clone(), false)?;
        let of_season = |(season, &period): (usize, &f64)| {
            let (phases, start) =
                ((period.round() as usize).clamp(1, MOST_PHASES), (last as f64 / period).floor() * period);
            let position = |phase: usize| {
                let at = start + period * phase as f64 / phases as f64;
                (if at > last as f64 { at - period } else { at }).round() as i64
            };
            let queries = Window { positions: (0..phases).map(position).collect(), ..Window::default() };
            let shape = filter.season(season, &queries);
            let centre = mean(shape.iter().copied());
            ((last - first) as f64 >= FEWEST_CYCLES * period && !kernel.periods[..season].contains(&period))
                .then(|| Vec::from_iter(shape.iter().map(|value| value - centre)))
        };
        Ok(kernel.periods.iter().enumerate().map(of_season).collect::<Vec<_>>())
    };
    let all = map_on_threads(windows.len(), 8, |run| windows[run].iter().map(of_series).collect());
    let all = all.into_iter().collect::<Result<Vec<_>, Error>>()?;
    let average = |season: usize| {
        let known: Vec<&Vec<f64>> = all.iter().filter_map(|seasons| seasons[season].as_ref()).collect();
        (0..known.first().map_or(0, |shape| shape.len()))
            .map(|phase| mean(known.iter().map(|shape| shape[phase])))
            .collect()
    };
    Ok((0..kernel.periods.len()).map(average).collect())
}
