//! What has to be known of a footer before the Parquet library reads it. That follows a schema
//! by recursion, and a stack that overflows cannot be caught. It takes encryption for damage.
//!
//! The footer is a struct in Thrift's compact protocol. Its field 2 lists the schema's elements
//! depth first, and field 5 of each is the number of its children. Field 4 lists the row groups,
//! whose field 1 lists the chunks, whose field 8 tells of encryption.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::formats::literal::quote;

/// A list takes two levels, so this is twice what a table can hold.
const MAX_DEPTH: usize = 100;

/// Other faults are left for the library to name.
pub fn check(file: &File) -> Result<(), String> {
    let Some((footer, is_encrypted)) = footer(file) else {
        return Ok(());
    };
    let advice = "decrypt it with the program that has the key, or give its frame to \
                  hidx.write_table or Table.join in Python";
    if is_encrypted {
        return Err(format!("it is encrypted; {advice}"));
    }
    match Thrift(&footer).find_obstacle() {
        Some(Obstacle::Depth) => Err(format!(
            "its columns nest over {MAX_DEPTH} levels deep; flatten them"
        )),
        Some(Obstacle::Encrypted(name)) => {
            Err(format!("the column {} is encrypted; {advice}", quote(name)))
        }
        None => Ok(()),
    }
}

enum Obstacle<'a> {
    Depth,
    /// With the column's name.
    Encrypted(&'a [u8]),
}

/// Also says whether it is encrypted.
fn footer(file: &File) -> Option<(Vec<u8>, bool)> {
    let end = file.metadata().ok()?.len().checked_sub(8)?;
    let mut tail = [0; 8];
    file.read_exact_at(&mut tail, end).ok()?;
    if tail.ends_with(b"PARE") {
        return Some((Vec::new(), true));
    }
    let len = u32::from_le_bytes(tail.strip_suffix(b"PAR1")?.try_into().ok()?);
    let start = end.checked_sub(len.into())?;
    let mut footer = vec![0; len as usize];
    file.read_exact_at(&mut footer, start).ok()?;
    Some((footer, false))
}

struct Thrift<'a>(&'a [u8]);

impl<'a> Thrift<'a> {
    fn find_obstacle(&mut self) -> Option<Obstacle<'a>> {
        // For each of Parquet's columns, the name of the one at the top that it lies in.
        let (mut id, mut leaves) = (0, Vec::new());
        while let kind @ 1.. = self.field(&mut id)? {
            match id {
                2 if !self.read_schema(&mut leaves)? => return Some(Obstacle::Depth),
                2 => {}
                4 => {
                    for _ in 0..self.list()?.0 {
                        if let Some(leaf) = self.encrypted_chunk()? {
                            let name = leaves.get(leaf).copied().unwrap_or_default();
                            return Some(Obstacle::Encrypted(name));
                        }
                    }
                }
                _ => self.skip(kind, 0)?,
            }
        }
        None
    }

    /// Returns false if it is too deep.
    fn read_schema(&mut self, leaves: &mut Vec<&'a [u8]>) -> Option<bool> {
        // For each group that is open, the children still to come, and its name.
        let mut open: Vec<(i64, &[u8])> = Vec::new();
        for _ in 0..self.list()?.0 {
            while open.pop_if(|(left, _)| *left == 0).is_some() {}
            open.last_mut().into_iter().for_each(|(left, _)| *left -= 1);
            let (children, name) = self.element()?;
            open.push((children, name));
            leaves.extend(open.get(1).filter(|_| children == 0).map(|top| top.1));
            if open.len() > MAX_DEPTH + 1 {
                return Some(false);
            }
        }
        Some(true)
    }

    fn element(&mut self) -> Option<(i64, &'a [u8])> {
        let (mut id, mut children, mut name) = (0, 0, &[][..]);
        while let kind @ 1.. = self.field(&mut id)? {
            match id {
                4 => name = self.bytes()?,
                5 => children = self.signed()?.max(0),
                _ => self.skip(kind, 0)?,
            }
        }
        Some((children, name))
    }

    /// Reads a row group up to its first encrypted chunk, and gives that one's number.
    fn encrypted_chunk(&mut self) -> Option<Option<usize>> {
        let mut id = 0;
        while let kind @ 1.. = self.field(&mut id)? {
            if id != 1 {
                self.skip(kind, 0)?;
                continue;
            }
            for chunk in 0..self.list()?.0 {
                let mut id = 0;
                while let kind @ 1.. = self.field(&mut id)? {
                    if id == 8 {
                        return Some(Some(chunk as usize));
                    }
                    self.skip(kind, 0)?;
                }
            }
        }
        Some(None)
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.unsigned()?;
        self.0.split_off(..len as usize)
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
            8 => _ = self.bytes()?,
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
