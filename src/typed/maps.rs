//! Opening a map by its name.

use super::{Typed, selector};
use crate::base::error::Result;
use crate::handles::calls::{Edit, Lend};
use crate::handles::{index::Index, reader::Reader, shared::SharedIndex, transaction::Transaction};
use crate::live::Change;
use crate::typed::codec::Decode;

impl SharedIndex {
    /// The map of this name, which it makes if it is missing. A name has up to 255 bytes, and the
    /// empty one is the unnamed map's. A map that is empty and has no types records these.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// let store = hidx::SharedIndex::open(dir.path().join("app.hidx"))?;
    /// let names = store.map::<u64, String>("names")?;
    /// let by_name = store.map::<String, u64>("by name")?;
    /// store.transaction(|all| {
    ///     names.within(all).insert(7, "Ada")?;
    ///     by_name.within(all).insert("Ada", 7)
    /// })?;
    /// assert_eq!((names.len(), store.len()), (1, 0));
    /// assert!(store.map::<i64, String>("names").is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`WrongType`](crate::Error::WrongType) if it has other types, and
    /// [`InvalidInput`](crate::Error::InvalidInput) for a bad name or a 4,097th map. Making it is a
    /// [write](Self#errors-of-writes).
    pub fn map<K: Decode, V: Decode>(&self, name: &str) -> Result<Typed<Self, K, V>> {
        let map = selector::<K, V>(name);
        self.open_map(&map).map(|()| Typed::of(self.clone(), map))
    }

    /// Has a map record other types, and returns it with them. It converts nothing, so its entries
    /// must fit them, or be written anew in the same [transaction](Transaction::set_types).
    ///
    /// # Errors
    /// [`NoSuchMap`](crate::Error::NoSuchMap), and [those of writes](Self#errors-of-writes).
    pub fn set_types<K: Decode, V: Decode>(&self, name: &str) -> Result<Typed<Self, K, V>> {
        let map = selector::<K, V>(name);
        self.edit(|all| all.change_map(&map, Change::Retype))?;
        Ok(Typed::of(self.clone(), map))
    }
}

fn changed<'a, H: Edit, K: Decode, V: Decode>(
    handle: &'a mut H,
    name: &str,
    change: Change<'_>,
) -> Result<Typed<&'a mut H, K, V>> {
    let map = selector::<K, V>(name);
    handle.change_map(&map, change)?;
    Ok(Typed::of(handle, map))
}

macro_rules! maps {
    ($($handle:ty),*) => {$(
        impl $handle {
            /// As [`SharedIndex::map`], for as long as this is borrowed. Making the map is a change
            /// like any other.
            ///
            /// # Errors
            /// As for that.
            pub fn map<K: Decode, V: Decode>(&mut self, name: &str) -> Result<Typed<&mut Self, K, V>> {
                changed(self, name, Change::Create)
            }

            /// As [`SharedIndex::set_types`].
            ///
            /// # Errors
            /// As for that.
            pub fn set_types<K: Decode, V: Decode>(&mut self, name: &str) -> Result<Typed<&mut Self, K, V>> {
                changed(self, name, Change::Retype)
            }
        }
    )*};
}

maps!(Index, Transaction<'_>);

impl Reader {
    /// The map of this name, in the state that this reader has now.
    ///
    /// # Errors
    /// [`NoSuchMap`](crate::Error::NoSuchMap), and [`WrongType`](crate::Error::WrongType) if it has
    /// other types.
    pub fn map<K: Decode, V: Decode>(&self, name: &str) -> Result<Typed<Self, K, V>> {
        let map = selector::<K, V>(name);
        Lend::source(self).scope(&map).map_err(|error| *error)?;
        Ok(Typed::of_reader(self.clone(), map))
    }
}

impl<H: Edit, K, V> Typed<H, K, V> {
    /// Another map of the same handle, as [`Transaction::map`] gives it.
    pub fn map<L: Decode, W: Decode>(&mut self, name: &str) -> Result<Typed<&mut H, L, W>> {
        changed(&mut self.handle, name, Change::Create)
    }
}

impl<K, V> Typed<SharedIndex, K, V> {
    /// This map within a transaction of its index.
    pub fn within<'a, 'b>(
        &self,
        all: &'a mut Transaction<'b>,
    ) -> Typed<&'a mut Transaction<'b>, K, V> {
        Typed::of(all, self.map.clone())
    }
}
