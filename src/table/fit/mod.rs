//! Turning a cell of one type into a cell of another, where that loses nothing.
//!
//! As a rule a column is widened to a type that is stored alike. `recode` deals with the others.

mod scalars;

use std::sync::Arc;

use arrow_buffer::i256;
use arrow_schema::{DataType, Field, FieldRef, TimeUnit};

use super::categories::Categories;
use super::column::{self, Avro, Column};
use super::{keys, wire};

/// Why a cell or a type cannot go into a column as that is.
pub enum Misfit {
    /// It could if the column were this.
    Needs(FieldRef),
    /// The end of a sentence about the column.
    Refused(String),
}

type Fitted<T = ()> = Result<T, Misfit>;

/// How the cells of `from` become those of `to`.
pub struct Fit<'a> {
    from: &'a Column,
    to: &'a Column,
    step: Step<'a>,
    is_text: bool,
    /// The only values that `to` has room for.
    listed: Option<&'a Categories>,
}

enum Step<'a> {
    Copy,
    /// A whole number of one unit becomes one of another, as a decimal does too.
    Scale {
        times: i256,
        over: i256,
    },
    /// A float becomes another number, or another number a float.
    Float,
    /// Either has a fixed length.
    Bytes,
    /// A string is read as the type, and so are the digits of a float.
    Text,
    /// Only nulls pass. Each program has a type of its own for a field that has no values.
    Nulls,
    List(Box<Fit<'a>>),
    /// For each field of `to`, its place in `from`, if it has one.
    Struct(Vec<Option<(usize, Fit<'a>)>>),
}

/// Types of one family count the same thing.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    Number,
    LocalTime,
    Instant,
    TimeOfDay,
    Duration,
}

/// What one step of a type is worth, as a fraction.
fn unit(data_type: &DataType) -> Option<(Family, i256, i256)> {
    use DataType::*;
    let whole = |number: i64| i256::from_i128(number.into());
    let ticks = |family, unit: &TimeUnit| Some((family, i256::ONE, whole(keys::ticks(*unit))));
    match data_type {
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale) => {
            let power = whole(10).checked_pow(scale.unsigned_abs().into())?;
            let (times, over) = if *scale < 0 {
                (power, i256::ONE)
            } else {
                (i256::ONE, power)
            };
            Some((Family::Number, times, over))
        }
        Date32 => Some((Family::LocalTime, whole(86_400), i256::ONE)),
        Date64 => ticks(Family::LocalTime, &TimeUnit::Millisecond),
        Timestamp(unit, None) => ticks(Family::LocalTime, unit),
        Timestamp(unit, Some(_)) => ticks(Family::Instant, unit),
        Time32(unit) | Time64(unit) => ticks(Family::TimeOfDay, unit),
        Duration(unit) => ticks(Family::Duration, unit),
        _ => data_type
            .is_integer()
            .then_some((Family::Number, i256::ONE, i256::ONE)),
    }
}

fn is_bytes(data_type: &DataType) -> bool {
    data_type.is_binary() || matches!(data_type, DataType::FixedSizeBinary(_))
}

/// In a column of plain strings, even an empty cell stands for itself.
fn reads_text(column: &Column) -> bool {
    match column.plain().data_type() {
        DataType::Boolean | DataType::FixedSizeBinary(16) => true,
        strings if strings.is_string() => column.dictionary.is_some(),
        other => other.is_floating() || unit(other).is_some(),
    }
}

impl<'a> Fit<'a> {
    /// `categories` are those of the table that `to` is of. If `is_text`, the types of `from` are
    /// only what could be made of csv or JSON.
    pub fn new(
        from: &'a Column,
        to: &'a Column,
        categories: &'a [Categories],
        is_text: bool,
    ) -> Fitted<Self> {
        Self::nested(from, to, categories, is_text, false)
    }

    fn nested(
        from: &'a Column,
        to: &'a Column,
        categories: &'a [Categories],
        is_text: bool,
        is_in_map: bool,
    ) -> Fitted<Self> {
        use DataType::*;
        let (ours, theirs) = (to.plain().data_type(), from.plain().data_type());
        let refuse = || of_another_type(from, to, is_text);
        let extension = |it: &'a Column| {
            let name = it.field.extension_type_name();
            name.map(|name| (name, it.field.extension_type_metadata().unwrap_or_default()))
        };
        // Equal integers of these, such as periods, need not be equal values.
        let is_bare =
            extension(to).is_none() && (ours.is_string() || is_bytes(ours) || ours.is_null());
        if let Some((name, _)) = extension(from).filter(|&it| Some(it) != extension(to) && !is_bare)
        {
            let name = name.escape_debug();
            return Err(Misfit::Refused(format!(
                "is a {name} here that is not the table's; cast it"
            )));
        }
        let inner = |at: usize, of: &'a Column| {
            Self::nested(
                of,
                &to.children[at],
                categories,
                is_text,
                matches!(ours, Map(..)),
            )
            .map_err(|it| it.within(to, at))
        };
        let is_number = |it: &DataType| it.is_floating() || it.is_integer();
        let step = match (theirs, ours, unit(theirs).zip(unit(ours))) {
            (Null, ..) => Step::Copy,
            (_, Null, _) if to.dictionary.is_none() && !has_dictionary(from) => {
                let field = Field::clone(&from.field).with_name(to.field.name());
                return Err(Misfit::Needs(field.with_nullable(true).into()));
            }
            (Struct(own), Struct(fields), _) => {
                // The two fields of a map's entries have various names, and a name may repeat.
                let mut places = Vec::new();
                for field in fields {
                    let is_it = |at: &usize| is_in_map || own[*at].name() == field.name();
                    let mut named = (0..own.len()).filter(is_it);
                    match named.find(|&at| !places.contains(&Some(at))) {
                        None if !field.is_nullable() => return Err(refuse()),
                        place => places.push(place),
                    }
                }
                let new = Vec::from_iter((0..own.len()).filter(|&it| !places.contains(&Some(it))));
                if !new.is_empty() {
                    let is_other = new.len() == own.len() && !fields.is_empty();
                    if is_other || new.iter().any(|&at| has_dictionary(&from.children[at])) {
                        return Err(refuse());
                    }
                    let new = new
                        .iter()
                        .map(|&at| Field::clone(&own[at]).with_nullable(true).into());
                    return Err(Misfit::Needs(
                        to.with_children(fields.iter().cloned().chain(new).collect()),
                    ));
                }
                let fits = places.into_iter().enumerate().map(|(at, place)| {
                    let fit = |place: usize| Ok((place, inner(at, &from.children[place])?));
                    place.map(fit).transpose()
                });
                Step::Struct(fits.collect::<Fitted<_>>()?)
            }
            (Map(_, false) | List(_) | LargeList(_), Map(_, true), _) => return Err(refuse()),
            _ if (from.avro, to.avro) == (Avro::Array, Avro::Array) => {
                Step::List(inner(0, &from.children[0])?.into())
            }
            (Utf8, ..) if is_text && reads_text(to) => Step::Text,
            (Float64, ..) if ours.is_decimal() || is_text && ours.is_floating() => Step::Text,
            (_, Float64, _) if theirs.is_decimal() => Step::Float,
            _ if theirs == ours || theirs.is_string() && ours.is_string() => Step::Copy,
            _ if is_bytes(theirs) && is_bytes(ours) => Step::Bytes,
            (_, _, Some((theirs, ours))) if theirs.0 == ours.0 => Step::Scale {
                times: theirs.1.checked_mul(ours.2).ok_or_else(refuse)?,
                over: theirs.2.checked_mul(ours.1).ok_or_else(refuse)?,
            },
            _ if is_number(theirs) && is_number(ours) => Step::Float,
            _ => Step::Nulls,
        };
        let is_narrow =
            matches!(to.data_type(), Dictionary(codes, _) if codes.primitive_width() < Some(4));
        let is_closed = is_narrow || to.field.dict_is_ordered() == Some(true);
        let listed = to
            .dictionary
            .filter(|_| is_closed)
            .map(|at| &categories[at]);
        Ok(Self {
            from,
            to,
            step,
            is_text,
            listed,
        })
    }

    /// Takes a cell off `input`, which our own encoder wrote, and appends its counterpart.
    #[inline]
    pub fn cell(&self, input: &mut &[u8], out: &mut Vec<u8>) -> Fitted {
        let is_present = wire::is_present(input).ok_or_else(unreadable)?;
        let is_blank = is_present
            && self.is_text
            && self.from.avro == Avro::String
            && matches!(self.step, Step::Text | Step::Nulls)
            && input.first() == Some(&0);
        if !is_present || is_blank {
            *input = &input[usize::from(is_blank)..];
            out.push(wire::NULL);
            return match self.to.field.is_nullable() || self.to.data_type().is_null() {
                true => Ok(()),
                false => Err(Misfit::Refused(
                    "has a null, which the table forbids there".into(),
                )),
            };
        }
        out.push(wire::PRESENT);
        let start = out.len();
        self.value(input, out)?;
        if self
            .listed
            .is_none_or(|listed| listed.code(&out[start..]).is_some())
        {
            return Ok(());
        }
        // Nothing tells how many other values the rows have.
        Err(match self.to.field.dict_is_ordered() {
            Some(true) => Misfit::Refused(
                "has a new category, which has no place in the table's order".into(),
            ),
            _ => self.needs(DataType::Dictionary(
                DataType::Int32.into(),
                self.to.plain().data_type().clone().into(),
            )),
        })
    }

    fn value(&self, input: &mut &[u8], out: &mut Vec<u8>) -> Fitted {
        match &self.step {
            Step::Copy => {
                let start = *input;
                (self.from.skip_value(input, &mut { usize::MAX })).ok_or_else(unreadable)?;
                out.extend_from_slice(&start[..start.len() - input.len()]);
            }
            Step::Scale { times, over } => {
                let number = self.whole(input)?.checked_mul(*times);
                let exact = |more: u32| {
                    let number = number?.checked_mul(i256::from_i128(10).checked_pow(more)?)?;
                    (number.checked_rem(*over)? == i256::ZERO).then(|| number.checked_div(*over))?
                };
                match exact(0) {
                    None => {
                        return Err(self
                            .finer(|more, _| exact(more).is_some())
                            .unwrap_or_else(|| self.lossy()));
                    }
                    whole => self.put_whole(whole, out)?,
                }
            }
            Step::Float => self.put_float(self.float(input)?, out)?,
            Step::Text if self.from.avro == Avro::Double => {
                let text = format!("{:e}", self.float(input)?);
                // With more digits than this, it may not be what was written.
                let digits = text
                    .bytes()
                    .take_while(|&it| it != b'e')
                    .filter(u8::is_ascii_digit);
                if digits.count() > f64::DIGITS as usize && self.to.plain().data_type().is_decimal()
                {
                    return Err(self.lossy());
                }
                self.put_text(text.as_bytes(), out)?;
            }
            Step::Text => self.put_text(wire::bytes(input).ok_or_else(unreadable)?, out)?,
            Step::Nulls => return Err(of_another_type(self.from, self.to, self.is_text)),
            Step::Bytes => {
                let bytes = match self.from.avro {
                    Avro::Fixed(len) => input.split_off(..len),
                    _ => wire::bytes(input),
                };
                match (bytes.ok_or_else(unreadable)?, self.to.avro) {
                    (bytes, Avro::Fixed(len)) if bytes.len() == len => out.extend_from_slice(bytes),
                    (_, Avro::Fixed(_)) => return Err(self.lossy()),
                    (bytes, _) => wire::put_bytes(out, bytes),
                }
            }
            Step::List(item) => {
                let (mut items, mut misfit) = (Vec::new(), None);
                let each = |input: &mut &[u8]| {
                    item.cell(input, &mut items)
                        .map_err(|it| misfit = Some(it))
                        .ok()
                };
                let count = wire::items(input, each);
                let count = count
                    .ok_or_else(|| misfit.map_or_else(unreadable, |it| it.within(self.to, 0)))?;
                if matches!(self.to.data_type(), DataType::FixedSizeList(_, len) if *len as usize != count)
                {
                    return Err(self.lossy());
                }
                if count > 0 {
                    wire::put_long(out, count as i64);
                    out.append(&mut items);
                }
                out.push(0);
            }
            Step::Struct(fits) => {
                let mut cells = Vec::with_capacity(fits.len());
                for field in &self.from.children {
                    cells.push(*input);
                    field
                        .skip(input, &mut { usize::MAX })
                        .ok_or_else(unreadable)?;
                }
                for (at, fit) in fits.iter().enumerate() {
                    let Some((place, fit)) = fit else {
                        out.push(wire::NULL);
                        continue;
                    };
                    fit.cell(&mut { cells[*place] }, out)
                        .map_err(|it| it.within(self.to, at))?;
                }
            }
        }
        Ok(())
    }

    fn lossy(&self) -> Misfit {
        let ours = self.to.data_type();
        Misfit::Refused(format!(
            "has a value that the table's {ours} cannot hold exactly; cast or round it, \
             or write the table again with a wider type"
        ))
    }

    fn needs_values(&self, values: DataType) -> Misfit {
        match self.to.data_type() {
            _ if self.to.field.extension_type_name().is_some() => self.lossy(),
            DataType::Dictionary(codes, _) => {
                self.needs(DataType::Dictionary(codes.clone(), values.into()))
            }
            _ => self.needs(values),
        }
    }

    fn needs(&self, data_type: DataType) -> Misfit {
        Misfit::Needs(Arc::new(
            Field::clone(&self.to.field).with_data_type(data_type),
        ))
    }
}

impl Misfit {
    /// The same for `parent`, if it is about its child number `at`.
    fn within(self, parent: &Column, at: usize) -> Self {
        let Self::Needs(child) = self else {
            return self;
        };
        let mut fields = column::children(parent.data_type()).to_vec();
        fields[at] = child;
        Self::Needs(parent.with_children(fields))
    }
}

fn has_dictionary(column: &Column) -> bool {
    column.dictionary.is_some() || column.children.iter().any(has_dictionary)
}

fn of_another_type(from: &Column, to: &Column, is_text: bool) -> Misfit {
    let (ours, theirs) = (to.data_type(), from.data_type());
    let advice = match is_text {
        true => "correct it, or give the rows as Parquet",
        false => "cast it",
    };
    Misfit::Refused(format!(
        "is {ours} in the table, and {theirs} here; {advice}"
    ))
}

fn unreadable() -> Misfit {
    Misfit::Refused("has a value that cannot be encoded".into())
}
