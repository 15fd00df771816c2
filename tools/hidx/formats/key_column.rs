//! A column of keys, or of their parts.

use std::ops::Range;

#[derive(Clone, Default)]
pub struct KeyColumn {
    bytes: Vec<u8>,
    rows: Vec<Option<Range<usize>>>,
}

impl KeyColumn {
    #[inline]
    pub fn push(&mut self, key: Option<&[u8]>) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(key.unwrap_or_default());
        self.rows.push(key.map(|_| start..self.bytes.len()));
    }

    pub fn set(&mut self, row: usize, key: &[u8]) {
        self.push(Some(key));
        self.rows.swap_remove(row);
    }

    pub fn truncate(&mut self, rows: usize) {
        self.rows.truncate(rows);
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Option<&[u8]>> + Clone {
        (0..self.rows.len()).map(|row| self.get(row))
    }

    #[inline]
    pub fn get(&self, row: usize) -> Option<&[u8]> {
        self.rows[row].clone().map(|key| &self.bytes[key])
    }

    /// Joins the parts with tabs, as `build` does. That refuses a part with a tab of its own, so
    /// such a row has no key.
    pub fn compose(mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 {
            return parts.remove(0);
        }
        let (mut keys, mut key) = (Self::default(), Vec::new());
        for row in 0..parts[0].rows.len() {
            let parts = parts.iter().map(|part| part.get(row).ok_or(String::new()));
            keys.push(crate::formats::join_key(parts, &mut key).ok());
        }
        keys
    }
}
