//! Writes Parquet that is as like the input as the writer allows.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{Field, Schema, SchemaRef};
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ARROW_SCHEMA_META_KEY, ArrowSchemaConverter, ArrowWriter};
use parquet::basic::LogicalType;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::schema::types::{SchemaDescriptor, Type};

use super::spark_schema;
use crate::formats::literal::quote;
use crate::input::parquet::{ParquetInput, map_leaves, without_panic};
use crate::output::destination::Destination;
use crate::process::failure::{Failure, Result};
use crate::process::terminal;

/// A row group waits in memory until it is whole.
const GROUP_BYTES: usize = 64 << 20;

pub struct ParquetOutput {
    writer: ArrowWriter<Vec<u8>>,
    schema: SchemaRef,
    destination: Destination,
}

impl ParquetOutput {
    /// Starts a file with the input's columns and then `added`.
    pub fn new(input: &ParquetInput, added: Vec<Field>, destination: Destination) -> Result<Self> {
        let mut metadata = input.schema.metadata().clone();
        let spark = metadata.remove(spark_schema::NAME);
        let spark = spark.and_then(|it| spark_schema::extend(&it, &added));
        let own = input.schema.fields().iter().map(|it| Field::clone(it));
        let fields: Vec<_> = own.chain(added).map(without_false_order).collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, metadata));

        let footer = input.footer.file_metadata();
        let mut pairs = footer.key_value_metadata().cloned().unwrap_or_default();
        pairs.retain(|pair| ![spark_schema::NAME, ARROW_SCHEMA_META_KEY].contains(&&pair.key[..]));
        pairs.extend(spark.map(|it| KeyValue::new(spark_schema::NAME.into(), it)));
        let mut properties = WriterProperties::builder().set_key_value_metadata(Some(pairs));
        if let Some(chunk) = input
            .footer
            .row_groups()
            .iter()
            .flat_map(|it| it.columns())
            .next()
        {
            properties = properties.set_compression(chunk.compression());
        }
        let writer = without_panic(|| {
            let options = ArrowWriterOptions::new()
                .with_properties(properties.build())
                .with_parquet_schema(types(&schema, footer.schema_descr())?);
            ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)
        });
        Ok(Self {
            writer: writer.map_err(cannot_write)?,
            schema,
            destination,
        })
    }

    pub fn write(&mut self, columns: Vec<ArrayRef>) -> Result {
        let batch = RecordBatch::try_new(self.schema.clone(), columns).map_err(cannot_write)?;
        without_panic(|| self.writer.write(&batch)).map_err(cannot_write)?;
        if self.writer.memory_size() > GROUP_BYTES {
            without_panic(|| self.writer.flush()).map_err(cannot_write)?;
        }
        self.drain()
    }

    pub fn finish(mut self) -> Result<Destination> {
        without_panic(|| self.writer.finish()).map_err(cannot_write)?;
        self.drain().map(|()| self.destination)
    }

    /// The writer counts its bytes by itself, so they can be taken from under it.
    fn drain(&mut self) -> Result {
        let bytes = std::mem::take(self.writer.inner_mut());
        self.destination.print(&bytes)
    }
}

pub fn cannot_write(cause: impl std::fmt::Display) -> Failure {
    Failure::usage(format!("these rows cannot be written as Parquet ({cause})"))
}

/// The writer lists categories as they come, and pandas would take that for their order. Polars
/// keeps the order in the field's metadata.
fn without_false_order(column: Field) -> Field {
    map_leaves(&column, &mut |field| {
        if field.dict_is_ordered() != Some(true) {
            return field;
        }
        let is_listed = field.metadata().keys().any(|it| it.starts_with("_PL_ENUM"));
        let name = quote(column.name().as_bytes());
        terminal::note(&match is_listed {
            true => format!("only Polars will know the order of the categories of {name}"),
            false => format!("the categories of {name} are written without their order"),
        });
        field.with_dict_is_ordered(false)
    })
}

/// Parquet's types for `schema`. Some of the input's say more than Arrow's, and those are kept.
fn types(schema: &Schema, input: &SchemaDescriptor) -> parquet::errors::Result<SchemaDescriptor> {
    let made = ArrowSchemaConverter::new().convert(schema)?;
    let mut fields = made.root_schema().get_fields().to_vec();
    for (field, own) in fields.iter_mut().zip(input.root_schema().get_fields()) {
        use LogicalType::{Time, Variant};
        let says_more = matches!(
            own.get_basic_info().logical_type_ref(),
            Some(Time(_) | Variant(_))
        );
        if says_more && is_laid_out_alike(field, own) {
            *field = own.clone();
        }
    }
    let root = Type::group_type_builder(made.name()).with_fields(fields);
    Ok(SchemaDescriptor::new(root.build()?.into()))
}

fn is_laid_out_alike(one: &Type, other: &Type) -> bool {
    let leaf = |kind: &Type| match kind {
        Type::PrimitiveType {
            physical_type,
            type_length,
            ..
        } => Some((*physical_type, 0.max(*type_length))),
        Type::GroupType { .. } => None,
    };
    let outline = |kind: &Type| (kind.get_basic_info().repetition(), leaf(kind));
    outline(one) == outline(other)
        && (one.is_primitive() || {
            let (one, other) = (one.get_fields(), other.get_fields());
            one.len() == other.len() && one.iter().zip(other).all(|(a, b)| is_laid_out_alike(a, b))
        })
}
