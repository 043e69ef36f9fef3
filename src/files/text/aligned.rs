//! Tables whose cells are set apart by spaces: by one, or by as many as line the columns up.

use super::records::Record;
use super::sample::{Sample, has_values};

/// The table in records that were split at every space, if they hold one.
pub(super) fn table(spaced: &Sample) -> Option<Sample> {
    let with_gap = |gap: Option<usize>| {
        let mut records = spaced.records.clone();
        gap.into_iter().for_each(|gap| records.iter_mut().for_each(|record| record.align(gap)));
        let mut sample = Sample::new(b' ', records);
        sample.gap = gap;
        take_names_from_comment(&mut sample);
        sample
    };
    let has_runs = rows(spaced).any(|record| record.cells.iter().any(str::is_empty));
    if !has_runs {
        return Some(with_gap(None)).filter(|sample| misfits(sample).is_some_and(|(rows, _)| rows == 0));
    }
    // Two spaces let a cell hold one, and single spaces let a cell be empty.
    let candidates = [Some(1), Some(2), None].map(with_gap).into_iter();
    let judged = candidates.filter_map(|sample| Some((misfits(&sample)?, sample)));
    let ((odd_rows, _), best) = judged.min_by_key(|(misfits, _)| *misfits)?;
    // A few odd rows are errors to be named; with many it is text.
    (3 * odd_rows <= rows(&best).count()).then_some(best)
}

fn rows(sample: &Sample) -> impl Iterator<Item = &Record> {
    sample.records.iter().filter(|record| !record.looks_like_comment())
}

/// How many records after the header are no rows of values, and whether the header differs from them in width.
/// None if there is no such table at all.
fn misfits(sample: &Sample) -> Option<(usize, bool)> {
    let may_have_title = sample.gap.is_some();
    let is_title = |record: &&Record| {
        may_have_title && !has_values(record) && record.cells.len() + 1 < sample.width.max(3)
    };
    let mut rows = rows(sample).skip_while(is_title).peekable();
    let first = rows.next()?.cells.len();
    let is_table = sample.width > 1 && first > 1 && first + 1 >= sample.width && rows.peek().is_some();
    let odd_rows = rows.filter(|row| row.cells.len() != sample.width || !has_values(row));
    is_table.then(|| (odd_rows.count(), first != sample.width))
}

/// NumPy, gnuplot and many instruments name the columns in the last comment above the rows.
fn take_names_from_comment(sample: &mut Sample) {
    let comments = sample.records.iter().take_while(|record| record.looks_like_comment()).count();
    if !sample.records.get(comments).is_some_and(has_values) {
        return;
    }
    let has_words = |record: &&mut Record| record.cells.as_slice().contains(char::is_alphabetic);
    let Some(last) = sample.records[..comments].iter_mut().rfind(has_words) else { return };
    let mut words = last.cells.iter();
    let first = words.next().map(|word| word.trim_start_matches('#'));
    let mut names = last.clone();
    names.cells = first.into_iter().chain(words).filter(|word| !word.is_empty()).collect();
    if names.cells.len() == sample.width && !has_values(&names) {
        *last = names;
    }
}
