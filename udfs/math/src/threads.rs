//! Threads for the little work that is not spread by experts: one large expert, or the driver's own.

use std::ops::Range;
use std::thread;

use faer::Par;

/// Sets how many threads such work uses.
pub fn set_threads(threads: usize) {
    faer::set_global_parallelism(if threads > 1 { Par::rayon(threads) } else { Par::Seq });
}

/// What `work` makes of `0..count`, in order. Each thread takes a run of at least `least` items.
pub fn map_on_threads<T: Send>(
    count: usize,
    least: usize,
    work: impl Fn(Range<usize>) -> Vec<T> + Sync,
) -> Vec<T> {
    let runs = faer::get_global_parallelism().degree().min(count / least).max(1);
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
