//! Tables whose cells are set apart by spaces: by one, or by as many as line the columns up.

use super::layout::{Sample, has_values};
use super::records::Record;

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
        return Some(with_gap(None)).filter(|sample| irregular_rows(sample) == Some(0));
    }
    // Two spaces let a cell hold one, and single spaces let a cell be empty.
    let candidates = [Some(1), Some(2), None].map(with_gap);
    let irregular = candidates.iter().map(irregular_rows);
    let (misfits, best) = irregular.zip(0..).filter_map(|(misfits, at)| Some((misfits?, at))).min()?;
    // A few odd rows are errors to be named; with many it is text.
    candidates.into_iter().nth(best).filter(|sample| 3 * misfits <= rows(sample).count())
}

fn rows(sample: &Sample) -> impl Iterator<Item = &Record> {
    sample.records.iter().filter(|record| !record.looks_like_comment())
}

/// How many records after the first are no rows of values. None if the first cannot start such a table.
fn irregular_rows(sample: &Sample) -> Option<usize> {
    let mut rows = rows(sample).peekable();
    let first = rows.next()?;
    let has_row_labels = first.starts_with_quote || first.is_indented;
    let fits = first.cells.len() >= sample.width
        || (first.cells.len() + 1 == sample.width && (has_row_labels || sample.gap.is_none()));
    (sample.width > 1 && first.cells.len() > 1 && fits && rows.peek().is_some())
        .then(|| rows.filter(|row| row.cells.len() != sample.width || !has_values(row)).count())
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
