//! Measures how deeply a file's schema nests. The Parquet library follows it by recursion, and
//! a stack that overflows cannot be caught.
//!
//! The footer is a struct in Thrift's compact protocol. Its field 2 lists the schema's elements
//! depth first, and field 5 of each is the number of its children.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// A list takes two levels, so this is twice what a table can hold.
const MAX_DEPTH: usize = 100;

/// Other faults are left for the library to name.
pub fn check(file: &File) -> Result<(), String> {
    match footer(file).and_then(|footer| Thrift(&footer).is_too_deep()) {
        Some(true) => Err(format!(
            "its columns nest over {MAX_DEPTH} levels deep; flatten them"
        )),
        _ => Ok(()),
    }
}

fn footer(file: &File) -> Option<Vec<u8>> {
    let end = file.metadata().ok()?.len().checked_sub(8)?;
    let mut tail = [0; 8];
    file.read_exact_at(&mut tail, end).ok()?;
    let len = u32::from_le_bytes(tail.strip_suffix(b"PAR1")?.try_into().ok()?);
    let start = end.checked_sub(len.into())?;
    let mut footer = vec![0; len as usize];
    file.read_exact_at(&mut footer, start).ok()?;
    Some(footer)
}

struct Thrift<'a>(&'a [u8]);

impl Thrift<'_> {
    fn is_too_deep(&mut self) -> Option<bool> {
        let mut id = 0;
        while let kind @ 1.. = self.field(&mut id)? {
            if id != 2 {
                self.skip(kind, 0)?;
                continue;
            }
            // For each group that is open, the children still to come.
            let mut open: Vec<i64> = Vec::new();
            for _ in 0..self.list()?.0 {
                while open.pop_if(|left| *left == 0).is_some() {}
                open.last_mut().into_iter().for_each(|left| *left -= 1);
                open.push(self.children()?);
                if open.len() > MAX_DEPTH + 1 {
                    return Some(true);
                }
            }
        }
        Some(false)
    }

    fn children(&mut self) -> Option<i64> {
        let (mut id, mut children) = (0, 0);
        while let kind @ 1.. = self.field(&mut id)? {
            match id {
                5 => children = self.signed()?.max(0),
                _ => self.skip(kind, 0)?,
            }
        }
        Some(children)
    }

    /// Steps `id` to the next field, and gives its type. That is 0 at the struct's end.
    fn field(&mut self, id: &mut i64) -> Option<u8> {
        let head = *self.0.split_off_first()?;
        *id = match (head >> 4, head & 15) {
            (0, 1..) => self.signed()?,
            (step, _) => id.checked_add(step.into())?,
        };
        Some(head & 15)
    }

    /// A list's length, and its items' type.
    fn list(&mut self) -> Option<(u64, u8)> {
        let head = *self.0.split_off_first()?;
        match head >> 4 {
            15 => Some((self.unsigned()?, head & 15)),
            len => Some((len.into(), head & 15)),
        }
    }

    /// The types from 1 on: true, false, byte, three integers, double, bytes, list, set, map,
    /// struct and UUID.
    fn skip(&mut self, kind: u8, depth: usize) -> Option<()> {
        (depth < MAX_DEPTH).then_some(())?;
        // A field's boolean is in its type, but an item's takes a byte.
        let item = |kind| if matches!(kind, 1 | 2) { 3 } else { kind };
        match kind {
            1 | 2 => {}
            3 => _ = self.0.split_off(..1)?,
            4..=6 => _ = self.unsigned()?,
            7 => _ = self.0.split_off(..8)?,
            8 => {
                let len = self.unsigned()?;
                self.0.split_off(..len as usize)?;
            }
            9 | 10 => {
                let (len, kind) = self.list()?;
                (0..len).try_for_each(|_| self.skip(item(kind), depth + 1))?;
            }
            11 => {
                let len = self.unsigned()?;
                let kinds = if len > 0 {
                    *self.0.split_off_first()?
                } else {
                    0
                };
                let mut kinds = (0..len).flat_map(|_| [kinds >> 4, kinds & 15]);
                kinds.try_for_each(|kind| self.skip(item(kind), depth + 1))?;
            }
            12 => {
                while let kind @ 1.. = self.field(&mut 0)? {
                    self.skip(kind, depth + 1)?;
                }
            }
            13 => _ = self.0.split_off(..16)?,
            _ => return None,
        }
        Some(())
    }

    fn unsigned(&mut self) -> Option<u64> {
        let len = self.0.iter().position(|byte| byte & 0x80 == 0)? + 1;
        let digits = self.0.split_off(..len)?.iter().rev();
        Some(digits.fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
    }

    fn signed(&mut self) -> Option<i64> {
        let number = self.unsigned()?;
        Some((number >> 1) as i64 ^ -((number & 1) as i64))
    }
}
