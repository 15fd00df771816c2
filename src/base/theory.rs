//! The probe lengths that theory expects of a live table.
//!
//! Knuth's formulas are for probes of one slot. With lines of eight the table is a queue: a
//! Poisson number of keys starts in each line, eight can stay, and the rest carry on to the next.

/// The most keys carried, and the most lines probed, that the model follows.
const REACH: usize = 128;

/// Scales to a sum of one, without the negligible end.
pub fn shares(mut counts: Vec<f64>) -> Vec<f64> {
    let total: f64 = counts.iter().sum();
    while counts.pop_if(|count| *count < total * 1e-12).is_some() {}
    counts.iter().map(|count| count / total).collect()
}

/// Finding a key takes as long as the miss that placed it, at the load of that time.
pub fn expected_hits<const WIDTH: usize>(load: f64) -> Vec<f64> {
    let mut sum = vec![0.0; REACH];
    for step in 0..24 {
        let misses = expected_misses::<WIDTH>(load * (f64::from(step) + 0.5) / 24.0);
        sum.iter_mut().zip(misses).for_each(|(sum, p)| *sum += p);
    }
    shares(sum)
}

pub fn expected_misses<const WIDTH: usize>(load: f64) -> Vec<f64> {
    let mean = load * WIDTH as f64;
    let mut arrivals = [(-mean).exp(); 40];
    for n in 1..arrivals.len() {
        arrivals[n] = arrivals[n - 1] * mean / n as f64;
    }
    // From the chances of each carry into a line: the chance that the line has room, and the
    // chances of each carry out of it when it is full.
    let next_line = |carry: &[f64; REACH]| {
        let (mut room, mut out) = (0.0, [0.0; REACH]);
        for (carried, p) in carry.iter().enumerate().filter(|(_, p)| **p > 1e-18) {
            for (arrived, q) in arrivals.iter().enumerate() {
                match (carried + arrived).checked_sub(WIDTH) {
                    Some(over) => out[over.min(REACH - 1)] += p * q,
                    None => room += p * q,
                }
            }
        }
        (room, out)
    };
    let mut carry = [0.0; REACH];
    carry[0] = 1.0;
    for _ in 0..REACH {
        let (room, out) = next_line(&carry);
        carry = out;
        carry[0] += room;
    }
    let stops = (0..REACH).map(|_| {
        let (room, out) = next_line(&carry);
        carry = out;
        room
    });
    shares(stops.collect())
}
