//! The order in which a join's tasks run. Its source is taken in, which spares a build of the whole
//! library with its unit tests.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use source::{Step, TASKS_A_THREAD, Waves};

#[expect(dead_code, reason = "only a join clears it")]
#[path = "../../src/table/waves.rs"]
mod source;

#[test]
fn results_do_not_pile_up_behind_tasks_that_split() {
    let made = AtomicUsize::new(0);
    let work = |Range { start, end }: Range<usize>| {
        made.fetch_add(1, Relaxed);
        let middle = (start + 1).midpoint(end);
        let halves = [start + 1..middle, middle..end].into_iter();
        let tasks = halves.filter(|half| !half.is_empty()).map(Step::Task);
        [Step::Result(start)].into_iter().chain(tasks).collect()
    };
    let mut waves = Waves::new(vec![0..1000, 1000..2000], 2);
    for taken in 0..2000 {
        assert_eq!(waves.next(work, || None), Some(taken));
        assert!(made.load(Relaxed) - taken <= 2 * TASKS_A_THREAD + 1);
    }
    assert_eq!(waves.next(work, || None), None);
}
