//! Numbers as little-endian 64-bit floats, as they are stored and sent.

pub fn to_bytes(values: &[f64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_le_bytes()).collect()
}

/// Bytes after the last whole number are left out.
pub fn from_bytes(bytes: &[u8]) -> impl ExactSizeIterator<Item = f64> {
    bytes.as_chunks().0.iter().map(|word| f64::from_le_bytes(*word))
}
