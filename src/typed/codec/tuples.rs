//! Tuples: the parts in turn. A part of no fixed width comes after its length, unless it is the last.

use std::borrow::Cow;

use super::{CodecError, Decode, Encode, describe};

/// Appends a part of a tuple. This is for the tool, and outside the API promise.
///
/// # Errors
/// If the part does not have its `width`, or is too long.
pub fn push_part(
    tuple: &mut Vec<u8>,
    part: &[u8],
    width: Option<usize>,
    is_last: bool,
) -> Result<(), CodecError> {
    match width {
        Some(width) if width != part.len() => return Err("a part does not have its width".into()),
        None if !is_last => tuple.extend(u32::try_from(part.len())?.to_le_bytes()),
        _ => {}
    }
    tuple.extend_from_slice(part);
    Ok(())
}

/// Takes a part from the start of a tuple, like [`push_part`] for the tool.
///
/// # Errors
/// If the tuple ends too soon.
pub fn take_part<'a>(
    tuple: &mut &'a [u8],
    width: Option<usize>,
    is_last: bool,
) -> Result<&'a [u8], CodecError> {
    let len = match width {
        _ if is_last => tuple.len(),
        Some(width) => width,
        None => u32::decode(take_part(tuple, Some(4), false)?)? as usize,
    };
    Ok((tuple.split_off(..len)).ok_or("it ends before its last part")?)
}

/// A part's name within a tuple's. Brackets keep others from reading it as a built-in type, where
/// it is a tuple, or has a length before it that such a type would not.
fn part_name(name: Cow<'static, str>, width: Option<usize>, is_last: bool) -> Cow<'static, str> {
    let is_fixed = name == "none"
        || name.starts_with(['u', 'i', 'f']) && name[1..].starts_with(char::is_numeric);
    match &*name {
        "" => "bytes".into(),
        _ if name.contains(',') || is_fixed && width.is_none() && !is_last => {
            format!("({name})").into()
        }
        _ => name,
    }
}

/// Each part is given as its codec, its argument, its place, and whether it is the last.
macro_rules! tuple {
    ($($codec:ident $item:ident $n:tt $last:tt),*) => {
        impl<$($codec: Decode + Encode<$item>, $item),*> Encode<($($item,)*)> for ($($codec,)*) {
            fn encode(item: ($($item,)*)) -> Result<impl AsRef<[u8]>, CodecError> {
                let mut tuple = Vec::with_capacity(64);
                $(push_part(&mut tuple, $codec::encode(item.$n)?.as_ref(), $codec::WIDTH, $last)?;)*
                Ok(tuple)
            }

            fn encode_checked(item: ($($item,)*)) -> Result<impl AsRef<[u8]>, CodecError> {
                let mut tuple = Vec::with_capacity(64);
                $(push_part(&mut tuple, $codec::encode_checked(item.$n)?.as_ref(), $codec::WIDTH, $last)?;)*
                Ok(tuple)
            }
        }

        impl<'a, $($codec: Decode + Encode<$item>, $item: Clone),*> Encode<&'a ($($item,)*)> for ($($codec,)*) {
            fn encode(item: &'a ($($item,)*)) -> Result<impl AsRef<[u8]>, CodecError> {
                <Self as Encode<($($item,)*)>>::encode(item.clone())
            }

            fn encode_checked(item: &'a ($($item,)*)) -> Result<impl AsRef<[u8]>, CodecError> {
                <Self as Encode<($($item,)*)>>::encode_checked(item.clone())
            }
        }

        impl<$($codec: Decode),*> Decode for ($($codec,)*) {
            type Lent<'a> = ($($codec::Lent<'a>,)*);
            type Owned = ($($codec::Owned,)*);

            fn name() -> Cow<'static, str> {
                [$(part_name($codec::name(), $codec::WIDTH, $last)),*].join(",").into()
            }

            fn lend(mut bytes: &[u8]) -> Result<Self::Lent<'_>, CodecError> {
                Ok(($($codec::lend(take_part(&mut bytes, $codec::WIDTH, $last)?)?,)*))
            }

            fn decode(mut bytes: &[u8]) -> Result<Self::Owned, CodecError> {
                Ok(($($codec::decode(take_part(&mut bytes, $codec::WIDTH, $last)?)?,)*))
            }

            fn without_borrowing<'a>() -> Option<fn(&[u8]) -> Result<Self::Lent<'a>, CodecError>> {
                $($codec::without_borrowing()?;)*
                Some(|mut bytes| Ok(($({
                    let lend = $codec::without_borrowing().ok_or("a part must be lent")?;
                    lend(take_part(&mut bytes, $codec::WIDTH, $last)?)?
                },)*)))
            }

            fn describe(mut bytes: &[u8]) -> Option<String> {
                let parts = [$(describe::<$codec>(take_part(&mut bytes, $codec::WIDTH, $last).ok()?)),*];
                Some(format!("({})", parts.join(", ")))
            }
        }
    };
}

tuple!(A T 0 false, B U 1 true);
tuple!(A T 0 false, B U 1 false, C V 2 true);
tuple!(A T 0 false, B U 1 false, C V 2 false, D W 3 true);
tuple!(A T 0 false, B U 1 false, C V 2 false, D W 3 false, E X 4 true);
tuple!(A T 0 false, B U 1 false, C V 2 false, D W 3 false, E X 4 false, F Y 5 true);
