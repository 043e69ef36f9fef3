//! Threads for the little work that is not spread by experts: one large expert, or the driver's own.

use std::cell::Cell;
use std::ops::Range;
use std::thread;

use faer::Par;

thread_local! {
    static THREADS: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Sets how many threads such work uses when this thread starts it. A pool calls it on each of its own.
pub fn limit_threads(threads: usize) {
    THREADS.set(Some(threads));
}

/// Does `work` with that limit, on a thread that others use too.
pub fn with_threads<T>(threads: usize, work: impl FnOnce() -> T) -> T {
    let earlier = THREADS.replace(Some(threads));
    let result = work();
    THREADS.set(earlier);
    result
}

/// This thread's limit, or else faer's own.
pub fn threads() -> usize {
    THREADS.get().unwrap_or_else(|| faer::get_global_parallelism().degree())
}

pub(crate) fn parallelism() -> Par {
    if threads() > 1 { Par::rayon(threads()) } else { Par::Seq }
}

/// What `work` makes of `0..count`, in order. Each thread takes a run of at least `least` items.
pub fn map_on_threads<T: Send>(
    count: usize,
    least: usize,
    work: impl Fn(Range<usize>) -> Vec<T> + Sync,
) -> Vec<T> {
    let runs = threads().min(count / least).max(1);
    let run = |number: usize| work(number * count / runs..(number + 1) * count / runs);
    thread::scope(|scope| {
        let others: Vec<_> = (1..runs)
            .map(|number| (number, thread::Builder::new().spawn_scoped(scope, move || run(number))))
            .collect();
        let mut made = run(0);
        for (number, other) in others {
            made.extend(match other {
                Ok(other) => other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                // The system refused a thread.
                Err(_) => run(number),
            });
        }
        made
    })
}
