//! Batches of Parquet, which has types of its own.

use std::sync::Arc;

use super::{Order, Rows, choose, unfit};
use crate::formats::arrow::lifted::Lifted;
use crate::formats::arrow::names;
use crate::formats::find_field;
use crate::input::parquet::{ParquetInput, pandas};
use crate::process::failure::{Failure, Result};

pub(super) fn rows(order: &Order<'_>, mut input: Box<ParquetInput>) -> Result<Rows> {
    if !order.types.is_empty() {
        return Err(Failure::usage(
            "Parquet has its own types; leave out --type",
        ));
    }
    let lifted = Lifted::new(&input.schema, &[order.key, order.columns].concat());
    let names = names(&lifted.schema);
    let (key, mut kept) = choose(order, &names, find_field)?;
    let is_label = |name| pandas::is_unnamed_index(&input.schema, name);
    if order.columns.is_empty() {
        kept.retain(|&at| key.contains(&names[at]) || !is_label(&names[at]));
    }
    let schema = Arc::new(lifted.schema.project(&kept).map_err(unfit)?);
    input.note_lost_types(&schema);
    let batches = Box::new(move |_: &mut _| {
        let batch = input
            .next()?
            .map(|it| lifted.batch(&it)?.project(&kept))
            .transpose();
        Ok(batch
            .map_err(unfit)?
            .map_or(Vec::new(), |it| it.into_parts().1))
    });
    Ok(Rows::new(order, schema, &key, batches, None))
}
