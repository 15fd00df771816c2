//! What stands in for tables in a build without them.

use hidx::Value;

use super::{Index, Seen, is_table};
use crate::formats::KeyColumn;
use crate::formats::cells::CellWriter;
use crate::formats::notation::Sort;
use crate::lookup::pairs::How;
use crate::process::failure::{Failure, Result};
use crate::process::terminal::show;

/// There never is one.
#[derive(Clone)]
pub enum Table {}

impl Table {
    pub fn open(index: &Index) -> Result<Option<Self>> {
        match is_table(&index.metadata()?) {
            true => Err(Failure::not_built(
                &format!("{} is a table", show(index.path())),
                "table",
            )),
            false => Ok(None),
        }
    }

    pub fn names(&self) -> Vec<String> {
        match *self {}
    }

    pub fn describe(&self) -> serde_json::Value {
        match *self {}
    }

    pub fn choose(&self, _: &[String], _: &[String]) -> Result<Vec<String>> {
        match *self {}
    }

    pub fn key(&self) -> Vec<String> {
        match *self {}
    }

    pub fn key_types(&self) -> Vec<String> {
        match *self {}
    }

    pub fn key_sorts(&self) -> Vec<Sort> {
        match *self {}
    }

    pub fn respells(&self) -> bool {
        match *self {}
    }

    pub fn respell<'k>(
        &self,
        _: impl Iterator<Item = &'k [u8]>,
        _: impl FnOnce(&mut [KeyColumn]) -> Result,
    ) -> Result<(KeyColumn, Seen)> {
        match *self {}
    }

    pub fn add_cells(
        &self,
        _: &[KeyColumn],
        _: How,
        _: &[String],
        _: &mut CellWriter,
        _: impl FnMut(usize, &[u8]) -> Result,
    ) -> Result<Seen> {
        match *self {}
    }

    pub fn write_rows<'a>(
        &self,
        _: &[(&'a [u8], Option<Value<'a>>)],
        _: &mut CellWriter,
        _: impl FnMut((&'a [u8], Option<Value<'a>>), &mut Vec<u8>),
    ) -> Result {
        match *self {}
    }
}
