//! Writes Parquet, as like any input as the writer allows.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field, IntervalUnit, Schema, SchemaRef, TimeUnit};
use parquet::arrow::arrow_writer::ArrowWriterOptions;
use parquet::arrow::{ArrowSchemaConverter, ArrowWriter};
use parquet::basic::{ColumnOrder, Compression, ConvertedType, LogicalType};
use parquet::file::metadata::{KeyValue, ParquetMetaData};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::spark_schema;
use crate::formats::literal::quote;
use crate::input::parquet::{ParquetInput, convert, map_leaves, pandas, without_panic};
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
    /// Starts a file with the input's columns and then `added`. `keeps_rows` says that each of the input's comes out once.
    pub fn like(
        input: &ParquetInput,
        added: Vec<Field>,
        keeps_rows: bool,
        destination: Destination,
    ) -> Result<Self> {
        let hint = "leave it out with --columns";
        Self::new(
            &input.schema,
            Some(&input.footer),
            added,
            keeps_rows,
            hint,
            destination,
        )
    }

    /// Starts a file for the rows of a table.
    pub fn of_table(schema: &Schema, destination: Destination) -> Result<Self> {
        let mut schema = schema.clone();
        // It describes the file that the table was built from, and Spark would go by it.
        schema
            .metadata
            .retain(|name, _| !name.starts_with("org.apache.spark."));
        Self::new(
            &schema,
            None,
            Vec::new(),
            false,
            "give --format jsonl",
            destination,
        )
    }

    /// `hint` is for a column that cannot be written.
    fn new(
        input: &Schema,
        footer: Option<&ParquetMetaData>,
        added: Vec<Field>,
        keeps_rows: bool,
        hint: &str,
        destination: Destination,
    ) -> Result<Self> {
        let own = input.fields().iter().map(|it| Field::clone(it));
        let fields = own
            .chain(added)
            .map(|it| storable(&without_false_order(it), hint));
        let fields = fields.collect::<Result<Vec<_>>>()?;

        let mut metadata = input.metadata().clone();
        let spark = metadata.remove(spark_schema::NAME);
        let added = &fields[input.fields().len()..];
        let spark = spark.and_then(|it| spark_schema::extend(&it, added));
        metadata.extend(spark.map(|it| (spark_schema::NAME, it)));
        let labels = metadata.get("pandas").filter(|_| !keeps_rows);
        let labels = labels.and_then(|it| pandas::without_range(it));
        metadata.extend(labels.map(|it| ("pandas", it)));
        let pairs = metadata.clone().into_iter();
        let pairs = pairs
            .map(|(name, value)| KeyValue::new(name, value))
            .collect();
        let schema = Arc::new(Schema::new_with_metadata(fields, metadata));

        let mut groups = footer.iter().flat_map(|it| it.row_groups());
        let chunk = groups.find_map(|it| it.columns().first());
        let mut properties = WriterProperties::builder()
            .set_key_value_metadata(Some(pairs))
            .set_compression(chunk.map_or(Compression::SNAPPY, |it| it.compression()));
        let own = footer.map_or(&[][..], |it| it.file_metadata().schema().get_fields());
        let types = without_panic(|| types(&schema, own)).map_err(cannot_write)?;
        for leaf in types.columns() {
            let (logical, converted) = (leaf.logical_type_ref(), leaf.converted_type());
            let order =
                ColumnOrder::column_order_for_type(logical, converted, leaf.physical_type());
            // Only a whole chunk's bounds mean the same in the order that `finish` declares.
            if order == ColumnOrder::IEEE_754_TOTAL_ORDER {
                let (path, level) = (leaf.path().clone(), EnabledStatistics::Chunk);
                properties = properties.set_column_statistics_enabled(path, level);
            }
        }
        let writer = without_panic(|| {
            let options = ArrowWriterOptions::new()
                .with_properties(properties.build())
                .with_parquet_schema(types);
            ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)
        });
        Ok(Self {
            writer: writer.map_err(cannot_write)?,
            schema,
            destination,
        })
    }

    pub fn write(&mut self, columns: Vec<ArrayRef>) -> Result {
        let columns = columns.iter().zip(self.schema.fields());
        let columns = columns.map(|(column, field)| convert(column, field).map_err(Failure::usage));
        let columns = columns.collect::<Result<_>>()?;
        let batch = RecordBatch::try_new(self.schema.clone(), columns).map_err(cannot_write)?;
        without_panic(|| self.writer.write(&batch)).map_err(cannot_write)?;
        if self.writer.memory_size() > GROUP_BYTES {
            without_panic(|| self.writer.flush()).map_err(cannot_write)?;
        }
        self.drain()
    }

    pub fn finish(mut self) -> Result<Destination> {
        let footer = without_panic(|| self.writer.finish()).map_err(cannot_write)?;
        let leaves = footer.file_metadata().schema_descr().num_columns();
        declare_plain_orders(self.writer.inner_mut(), leaves);
        self.drain().map(|()| self.destination)
    }

    /// The writer counts its bytes by itself, so they can be taken from under it.
    fn drain(&mut self) -> Result {
        let bytes = std::mem::take(self.writer.inner_mut());
        self.destination.print(&bytes)
    }
}

/// The writer gives floats a sort order that is new to Parquet, and Polars 1.36 then refuses the
/// whole file. It has no option for that, so this changes the list of orders in the file's `end`.
fn declare_plain_orders(end: &mut [u8], leaves: usize) {
    const PLAIN: [u8; 3] = [0x1c, 0, 0];
    const TOTAL: [u8; 3] = [0x2c, 0, 0];
    // After the list come the end of the footer, its length and `PAR1`.
    let Some(start) = end.len().checked_sub(3 * leaves + 9) else {
        return;
    };
    let orders = end[start..][..3 * leaves].as_chunks_mut().0;
    if orders.iter().all(|it| [PLAIN, TOTAL].contains(it)) {
        orders.fill(PLAIN);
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

/// A column with types that Parquet has. The writer would store some others as bare integers.
fn storable(column: &Field, hint: &str) -> Result<Field> {
    fn nearest(kind: &DataType) -> DataType {
        use DataType::*;
        match kind {
            Timestamp(TimeUnit::Second, zone) => Timestamp(TimeUnit::Millisecond, zone.clone()),
            Time32(TimeUnit::Second) => Time32(TimeUnit::Millisecond),
            Date64 => Date32,
            // Readers restore only the categories of strings and bytes.
            Dictionary(_, values)
                if !matches!(
                    **values,
                    Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView
                ) =>
            {
                nearest(values)
            }
            other => other.clone(),
        }
    }
    let mut is_lacking = false;
    let column = map_leaves(column, &mut |field| {
        let kind = nearest(field.data_type());
        is_lacking |= kind == DataType::Interval(IntervalUnit::MonthDayNano);
        field.with_data_type(kind)
    });
    let alone = Schema::new([Arc::new(column.clone())]);
    if is_lacking || without_panic(|| ArrowSchemaConverter::new().convert(&alone)).is_err() {
        return Err(Failure::usage(format!(
            "the column {} is {}, which Parquet lacks\nhint: {hint}",
            quote(column.name().as_bytes()),
            column.data_type()
        )));
    }
    Ok(column)
}

/// Parquet's types for `schema`. Some of the input's say more than Arrow's, and those are kept.
fn types(schema: &Schema, input: &[TypePtr]) -> parquet::errors::Result<SchemaDescriptor> {
    // This gives the parts of lists and maps the names that Parquet prescribes.
    let made = (ArrowSchemaConverter::new().with_coerce_types(true)).convert(schema)?;
    let own: HashMap<_, _> = input.iter().map(|it| (it.name(), it)).collect();
    let fields = made.root_schema().get_fields().iter().map(|field| {
        let own = own.get(field.name()).copied();
        let kept = own.filter(|own| says_more(own) && is_laid_out_alike(field, own));
        kept.unwrap_or(field).clone()
    });
    let root = Type::group_type_builder(made.name()).with_fields(fields.collect());
    Ok(SchemaDescriptor::new(root.build()?.into()))
}

fn says_more(kind: &TypePtr) -> bool {
    use LogicalType::{Geography, Geometry, Time, Variant};
    let about = kind.get_basic_info();
    matches!(
        about.logical_type_ref(),
        Some(Time(_) | Variant(_) | Geometry(_) | Geography(_))
    ) || matches!(
        about.converted_type(),
        ConvertedType::ENUM | ConvertedType::JSON | ConvertedType::BSON
    ) || (kind.is_group() && kind.get_fields().iter().any(says_more))
}

/// Whether the values that are written for `made` mean the same in `own`.
fn is_laid_out_alike(made: &Type, own: &Type) -> bool {
    let leaf = |kind: &Type| match kind {
        Type::PrimitiveType {
            physical_type,
            type_length,
            ..
        } => {
            let unit = match kind.get_basic_info().logical_type_ref() {
                Some(LogicalType::Time(time)) => Some(time.unit),
                Some(LogicalType::Timestamp(time)) => Some(time.unit),
                _ => None,
            };
            Some((*physical_type, 0.max(*type_length), unit))
        }
        Type::GroupType { .. } => None,
    };
    let outline = |kind: &Type| (kind.get_basic_info().repetition(), leaf(kind));
    outline(made) == outline(own)
        && (made.is_primitive() || {
            let (made, own) = (made.get_fields(), own.get_fields());
            made.len() == own.len() && made.iter().zip(own).all(|(a, b)| is_laid_out_alike(a, b))
        })
}
