//! Numbers, arrays, strings and bytes.

use std::borrow::{Borrow, Cow};

use super::{CodecError, Decode, Encode, lend_by_decoding};

#[cold]
fn wrong_width(found: usize, wanted: usize) -> CodecError {
    format!("it has {found} bytes, and not {wanted}").into()
}

struct Flat<const WIDTH: usize, const N: usize>([[u8; WIDTH]; N]);

impl<const WIDTH: usize, const N: usize> AsRef<[u8]> for Flat<WIDTH, N> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self.0.as_flattened()
    }
}

macro_rules! numbers {
    ($($number:ty)*) => {$(
        impl<T: Borrow<$number>> Encode<T> for $number {
            #[inline(always)]
            fn encode(item: T) -> Result<impl AsRef<[u8]>, CodecError> {
                Ok(item.borrow().to_le_bytes())
            }
        }

        impl Decode for $number {
            type Owned = Self;
            const WIDTH: Option<usize> = Some(size_of::<Self>());
            lend_by_decoding!();

            fn name() -> Cow<'static, str> {
                stringify!($number).into()
            }

            #[inline(always)]
            fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
                let wrong = |_| wrong_width(bytes.len(), size_of::<Self>());
                bytes.try_into().map(Self::from_le_bytes).map_err(wrong)
            }

            fn describe(bytes: &[u8]) -> Option<String> {
                Some(Self::decode(bytes).ok()?.to_string())
            }
        }

        impl<T: Borrow<[$number; N]>, const N: usize> Encode<T> for [$number; N] {
            #[inline]
            fn encode(item: T) -> Result<impl AsRef<[u8]>, CodecError> {
                Ok(Flat(item.borrow().map(<$number>::to_le_bytes)))
            }
        }

        impl<const N: usize> Decode for [$number; N] {
            type Owned = Self;
            const WIDTH: Option<usize> = Some(size_of::<Self>());
            lend_by_decoding!();

            fn name() -> Cow<'static, str> {
                format!("{}[{N}]", stringify!($number)).into()
            }

            #[inline]
            fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
                if bytes.len() != size_of::<Self>() {
                    return Err(wrong_width(bytes.len(), size_of::<Self>()));
                }
                let (numbers, _) = bytes.as_chunks();
                Ok(std::array::from_fn(|n| <$number>::from_le_bytes(numbers[n])))
            }

            fn describe(bytes: &[u8]) -> Option<String> {
                Some(format!("{:?}", Self::decode(bytes).ok()?))
            }
        }
    )*};
}

// Not `usize`, whose width is the machine's.
numbers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128 f32 f64);

impl<T: Borrow<()>> Encode<T> for () {
    fn encode(_: T) -> Result<impl AsRef<[u8]>, CodecError> {
        Ok([])
    }
}

impl Decode for () {
    type Owned = Self;
    const WIDTH: Option<usize> = Some(0);
    lend_by_decoding!();

    fn name() -> Cow<'static, str> {
        "none".into()
    }

    fn decode(bytes: &[u8]) -> Result<(), CodecError> {
        <[u8; 0]>::decode(bytes).map(drop)
    }
}

struct Text<T>(T);

impl<T: AsRef<str>> AsRef<[u8]> for Text<T> {
    #[inline(always)]
    fn as_ref(&self) -> &[u8] {
        self.0.as_ref().as_bytes()
    }
}

impl<T: AsRef<str>> Encode<T> for String {
    #[inline(always)]
    fn encode(item: T) -> Result<impl AsRef<[u8]>, CodecError> {
        Ok(Text(item))
    }

    #[inline(always)]
    fn encode_checked(item: T) -> Result<impl AsRef<[u8]>, CodecError> {
        Self::encode(item)
    }
}

impl Decode for String {
    type Lent<'a> = &'a str;
    type Owned = Self;

    fn name() -> Cow<'static, str> {
        "string".into()
    }

    #[inline]
    fn lend(bytes: &[u8]) -> Result<&str, CodecError> {
        Ok(str::from_utf8(bytes)?)
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        Self::lend(bytes).map(Self::from)
    }
}

impl<T: AsRef<[u8]>> Encode<T> for Vec<u8> {
    #[inline(always)]
    fn encode(item: T) -> Result<impl AsRef<[u8]>, CodecError> {
        Ok(item)
    }
}

impl Decode for Vec<u8> {
    type Lent<'a> = &'a [u8];
    type Owned = Self;

    fn name() -> Cow<'static, str> {
        "bytes".into()
    }

    #[inline]
    fn lend(bytes: &[u8]) -> Result<&[u8], CodecError> {
        Ok(bytes)
    }

    fn decode(bytes: &[u8]) -> Result<Self, CodecError> {
        Ok(bytes.into())
    }
}

/// The codec that gives and takes the stored bytes, whatever the map's types are. It records none,
/// and checks nothing.
#[derive(Debug)]
pub struct Raw;

impl<T: AsRef<[u8]>> Encode<T> for Raw {
    #[inline(always)]
    fn encode(item: T) -> Result<impl AsRef<[u8]>, CodecError> {
        Ok(item)
    }
}

impl Decode for Raw {
    type Lent<'a> = &'a [u8];
    type Owned = Vec<u8>;

    fn name() -> Cow<'static, str> {
        "".into()
    }

    #[inline]
    fn lend(bytes: &[u8]) -> Result<&[u8], CodecError> {
        Ok(bytes)
    }

    fn decode(bytes: &[u8]) -> Result<Vec<u8>, CodecError> {
        Ok(bytes.into())
    }
}
