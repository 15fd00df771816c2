//! Finding repeated keys in bounded memory. Records leave entries in the bins of a spool, by
//! hash, so that equal keys meet. Then each bin in turn passes through a [`Seen`].

use crate::base::hash::Hash;

/// What is kept for each key of one bin, in a linear-probing table.
#[derive(Default)]
pub struct Seen<T> {
    /// A vacant place has the mark 0.
    places: Vec<(u64, T)>,
    len: usize,
}

impl<T: Copy + Default> Seen<T> {
    pub fn with_room(keys: usize) -> Self {
        let places = vec![Default::default(); 2 * keys];
        Self { places, len: 0 }
    }

    /// Makes way for the next bin.
    pub fn reset(&mut self) {
        self.places.fill(Default::default());
        self.len = 0;
    }

    /// What was kept for this key, if it came before. If not, `new` is kept for it.
    ///
    /// `bits` are those of its hash that did not choose the bin, from the top down. `same_key`
    /// is asked about each key that has the same.
    #[inline(always)]
    pub fn earlier(&mut self, bits: u64, same_key: impl Fn(&T) -> bool, new: T) -> Option<&mut T> {
        if 2 * self.len >= self.places.len() {
            self.grow();
        }
        let at = self.place(bits | 1, same_key);
        if self.places[at].0 != 0 {
            return Some(&mut self.places[at].1);
        }
        (self.places[at], self.len) = ((bits | 1, new), self.len + 1);
        None
    }

    /// All that is kept, in no order.
    pub fn kept(&self) -> impl Iterator<Item = T> {
        (self.places.iter()).filter_map(|&(mark, kept)| (mark != 0).then_some(kept))
    }

    #[inline(always)]
    fn place(&self, mark: u64, same_key: impl Fn(&T) -> bool) -> usize {
        let mut at = Hash(mark).below(self.places.len());
        loop {
            let (found, kept) = &self.places[at];
            if *found == 0 || *found == mark && same_key(kept) {
                return at;
            }
            at = if at + 1 < self.places.len() {
                at + 1
            } else {
                0
            };
        }
    }

    #[cold]
    fn grow(&mut self) {
        let larger = vec![Default::default(); (4 * self.len).max(16)];
        for (mark, kept) in std::mem::replace(&mut self.places, larger) {
            if mark != 0 {
                let at = self.place(mark, |_| false);
                self.places[at] = (mark, kept);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_with_one_hash_stay_apart_as_the_table_grows() {
        let mut seen = Seen::<u64>::default();
        for round in 0..2 {
            for key in 0..1000 {
                let found = seen.earlier((key / 3) << 54, |&other| other == key, key);
                assert_eq!(found.copied(), (round == 1).then_some(key));
            }
        }
        assert_eq!(seen.kept().sum::<u64>(), (0..1000).sum::<u64>());
    }
}
