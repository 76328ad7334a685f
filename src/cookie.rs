//! Reading the `Cookie` header.

use http::{HeaderMap, header};

#[derive(Clone, Copy)]
pub(crate) struct Cookie<'r> {
    pub(crate) name: &'r [u8],
    /// The cookie's value, without any quotes around it.
    pub(crate) value: &'r [u8],
    pub(crate) whole: &'r [u8],
}

pub(crate) fn all(headers: &HeaderMap) -> impl Iterator<Item = Cookie<'_>> {
    let lines = headers.get_all(header::COOKIE).into_iter();
    let pairs = lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .map(<[u8]>::trim_ascii);
    pairs.filter(|whole| !whole.is_empty()).map(|whole| {
        let mut halves = whole.splitn(2, |byte| *byte == b'=').map(<[u8]>::trim_ascii);
        let name = halves.next().unwrap_or_default();
        let ([b'"', value @ .., b'"'] | value) = halves.next().unwrap_or_default();
        Cookie { name, value, whole }
    })
}
