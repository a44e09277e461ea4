//! Matrices and vectors from `.npy`, Matrix Market and header-less CSV, told apart by content.

use std::io::Read;

use npyz::{DType, NpyFile, NpyHeader, Order, TypeChar};

use super::{floats, text};
use crate::error::{Context, Result, bail, error};

/// A matrix of finite numbers.
#[derive(Debug)]
pub struct Matrix {
    pub rows: usize,
    pub columns: usize,
    pub entries: Entries,
}

#[derive(Debug)]
pub enum Entries {
    RowMajor(Vec<f64>),
    /// `(row, column, value)`; repeated positions add up.
    Triplets(Vec<(usize, usize, f64)>),
}

impl Matrix {
    /// Every entry, row by row. Check the shape first: a sparse file can claim any.
    pub fn into_row_major(self) -> Vec<f64> {
        match self.entries {
            Entries::RowMajor(values) => values,
            Entries::Triplets(triplets) => {
                let mut values = vec![0.0; self.rows * self.columns];
                for (row, column, value) in triplets {
                    values[row * self.columns + column] += value;
                }
                values
            }
        }
    }

    fn from_column_major(rows: usize, columns: usize, values: &[f64]) -> Self {
        let entries = (0..rows * columns).map(|k| values[k % columns * rows + k / columns]).collect();
        Self { rows, columns, entries: Entries::RowMajor(entries) }
    }
}

pub fn parse(bytes: &[u8]) -> Result<Matrix> {
    let matrix = if bytes.starts_with(b"\x93NUMPY") {
        npy(bytes)?
    } else if super::netcdf::is_netcdf(bytes) {
        bail!(Invalid, "this is NetCDF, and here it must be .npy, Matrix Market or text without a header");
    } else {
        let text = text::decode(bytes)?;
        let is_market =
            text.trim_start().get(..14).is_some_and(|start| start.eq_ignore_ascii_case("%%MatrixMarket"));
        if is_market { matrix_market(&text)? } else { delimited(&text)? }
    };
    if matrix.rows == 0 || matrix.columns == 0 {
        bail!(Invalid, "it holds no numbers");
    }
    Ok(matrix)
}

fn npy(bytes: &[u8]) -> Result<Matrix> {
    let damaged = |cause: std::io::Error| error!(Invalid, "not a readable .npy file: {cause}");
    let mut data = bytes;
    let file = NpyFile::with_header(NpyHeader::from_reader(&mut data).map_err(damaged)?, data);
    let (rows, columns) = match *file.shape() {
        [] => (1, 1),
        [len] => (len as usize, 1),
        [rows, columns] => (rows as usize, columns as usize),
        ref shape => bail!(Invalid, "its shape is {shape:?}, and must have one or two dimensions"),
    };
    if rows.checked_mul(columns).is_none_or(|count| count > bytes.len()) {
        bail!(Invalid, "it is too short for its shape, {rows} x {columns}");
    }
    fn widen<T: npyz::Deserialize>(
        file: NpyFile<impl Read>,
        to_float: fn(T) -> f64,
    ) -> std::io::Result<Vec<f64>> {
        Ok(file.into_vec()?.into_iter().map(to_float).collect())
    }
    let (order, dtype) = (file.order(), file.dtype());
    let scalar =
        if let DType::Plain(plain) = &dtype { Some((plain.type_char(), plain.size_field())) } else { None };
    let values = match scalar {
        // The usual type, many times as fast as through the reader.
        _ if let ("'<f8'", Some(data)) = (dtype.descr().as_str(), data.get(..8 * rows * columns)) => {
            Ok(floats::from_bytes(data).collect())
        }
        Some((TypeChar::Float, 8)) => file.into_vec(),
        Some((TypeChar::Float, 4)) => widen::<f32>(file, f64::from),
        Some((TypeChar::Int, 8)) => widen::<i64>(file, |value| value as f64),
        Some((TypeChar::Int, 4)) => widen::<i32>(file, f64::from),
        _ => bail!(Invalid, "its type is {}; save it as float64", dtype.descr()),
    };
    let values = values.map_err(damaged)?;
    if let Some(k) = values.iter().position(|value| !value.is_finite()) {
        let (row, column) = if order == Order::C { (k / columns, k % columns) } else { (k % rows, k / rows) };
        bail!(Invalid, "entry [{row}, {column}] is {}, and must be finite", values[k]);
    }
    Ok(match order {
        Order::C => Matrix { rows, columns, entries: Entries::RowMajor(values) },
        Order::Fortran => Matrix::from_column_major(rows, columns, &values),
    })
}

/// The lines that hold data, each with its number.
fn data_lines(text: &str, is_comment: fn(&str) -> bool) -> impl Iterator<Item = (usize, &str)> {
    let is_blank = |line: &str| line.chars().all(|c| c.is_whitespace() || ",;\"".contains(c));
    (1..).zip(text.lines().map(str::trim)).filter(move |(_, line)| !is_blank(line) && !is_comment(line))
}

fn finite(cell: &str, separator: Option<char>, line: usize) -> Result<f64> {
    let number =
        text::number(cell.trim().trim_matches('"').trim(), separator).at(format_args!("line {line}"))?;
    if !number.is_finite() {
        bail!(Invalid, "line {line}: {number} is not finite");
    }
    Ok(number)
}

fn delimited(text: &str) -> Result<Matrix> {
    let (mut rows, mut columns, mut values) = (0, 0, Vec::new());
    let separator = data_lines(text, text::is_comment).next().and_then(|(_, line)| text::separator(line));
    for (number, line) in data_lines(text, text::is_comment) {
        let cells: Vec<&str> = match separator {
            Some(separator) => line.trim_end_matches(separator).split(separator).collect(),
            None => line.split_whitespace().collect(),
        };
        if rows > 0 && cells.len() != columns {
            bail!(Invalid, "line {number} has {} numbers, and the lines above have {columns}", cells.len());
        }
        (rows, columns) = (rows + 1, cells.len());
        for cell in cells {
            let hint = |error| {
                if rows == 1 { error!(Invalid, "{error} (a matrix file has no header)") } else { error }
            };
            values.push(finite(cell, separator, number).map_err(hint)?);
        }
    }
    Ok(Matrix { rows, columns, entries: Entries::RowMajor(values) })
}

fn matrix_market(text: &str) -> Result<Matrix> {
    let banner = text.trim_start().lines().next().unwrap_or_default().to_lowercase();
    let [_, "matrix", layout @ ("array" | "coordinate"), "real" | "integer" | "double", symmetry] =
        banner.split_whitespace().collect::<Vec<_>>()[..]
    else {
        bail!(Invalid, "line 1: expected `%%MatrixMarket matrix array|coordinate real|integer SYMMETRY`");
    };
    // The sign of the mirrored entries, and how far below the diagonal an array's columns start.
    let mirror = match symmetry {
        "general" => None,
        "symmetric" => Some((1.0, 0)),
        "skew-symmetric" => Some((-1.0, 1)),
        _ => bail!(Invalid, "line 1: the symmetry `{symmetry}` is not supported"),
    };
    let mut lines = data_lines(text, |line| line.starts_with('%')).map(|(number, line)| {
        let numbers = line.split_whitespace().map(|cell| finite(cell, None, number));
        numbers.collect::<Result<Vec<f64>>>().map(|numbers| (number, numbers))
    });
    let count = |number: f64| text::whole(number).and_then(|whole| usize::try_from(whole).ok());
    let (line, sizes) = lines.next().unwrap_or_else(|| Err(error!(Invalid, "it holds no numbers")))?;
    let sizes: Option<Vec<usize>> = sizes.into_iter().map(count).collect();
    let (rows, columns, expected) = match (layout, sizes.as_deref(), mirror) {
        (_, Some([rows, columns, ..]), Some(_)) if rows != columns => {
            bail!(Invalid, "line {line}: a {symmetry} matrix must be square")
        }
        ("coordinate", Some(&[rows, columns, entries]), _) => (rows, columns, entries),
        ("array", Some(&[rows, columns]), None) => (rows, columns, rows.saturating_mul(columns)),
        ("array", Some(&[n, _]), Some((_, gap))) => {
            (n, n, n.saturating_mul((n + 1).saturating_sub(2 * gap)) / 2)
        }
        _ => bail!(Invalid, "line {line}: expected the matrix's size"),
    };
    let lines = lines.collect::<Result<Vec<_>>>()?;
    if lines.len() != expected || rows == 0 {
        bail!(Invalid, "line {line} announces {expected} entries, and {} follow", lines.len());
    }
    let first_row = |column: usize| mirror.map_or(0, |(_, gap)| column + gap);
    let mut array_order =
        (0..columns).flat_map(|column| (first_row(column)..rows).map(move |row| (row, column)));
    let mut triplets = Vec::new();
    for (line, numbers) in lines {
        let within =
            |number: f64, size: usize| count(number).filter(|i| (1..=size).contains(i)).map(|i| i - 1);
        let (position, value) = match (layout, &numbers[..]) {
            ("array", &[value]) => (array_order.next(), value),
            ("coordinate", &[row, column, value]) => (within(row, rows).zip(within(column, columns)), value),
            _ => (None, 0.0),
        };
        let Some((row, column)) = position else {
            bail!(Invalid, "line {line}: not an entry of a {rows} x {columns} matrix")
        };
        triplets.push((row, column, value));
        triplets.extend(mirror.filter(|_| row != column).map(|(sign, _)| (column, row, sign * value)));
    }
    let matrix = Matrix { rows, columns, entries: Entries::Triplets(triplets) };
    Ok(if layout == "array" {
        Matrix { rows, columns, entries: Entries::RowMajor(matrix.into_row_major()) }
    } else {
        matrix
    })
}

/// A `.npy` file of a matrix whose values are given column by column.
pub fn to_npy(rows: usize, columns: usize, values: &[f64]) -> Vec<u8> {
    let header = format!("{{'descr': '<f8', 'fortran_order': True, 'shape': ({rows}, {columns}), }}");
    let start = b"\x93NUMPY\x01\x00\x76\x00".iter().copied().chain(format!("{header:<117}\n").into_bytes());
    start.chain(floats::to_bytes(values)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn npy_file(header: &str, data: impl IntoIterator<Item = u8>) -> Vec<u8> {
        let header = format!("{header:<117}\n");
        b"\x93NUMPY\x01\x00\x76\x00".iter().copied().chain(header.bytes()).chain(data).collect()
    }

    #[test]
    fn every_format_gives_the_same_matrix() {
        let by_row = [1.0f64, 2.0, 0.0, 4.0, 5.5, 6.0];
        let by_column = [1.0f32, 4.0, 2.0, 5.5, 0.0, 6.0];
        for bytes in [
            b"1,2,0\n4,5.5,6\n".to_vec(),
            b"\xef\xbb\xbf# note\r\n1;2;0\r\n4;5,5;6\r\n".to_vec(),
            b"  1 2   0\n\n4 5.5 6e0".to_vec(),
            b"%%MatrixMarket matrix array real general\n% note\n2 3\n1\n4\n2\n5.5\n0\n6\n".to_vec(),
            b"%%MatrixMarket matrix coordinate real general\n2 3 5\n1 1 1\n2 2 5.5\n1 2 2\n2 1 4\n2 3 6\n"
                .to_vec(),
            npy_file(
                "{'descr': '<f8', 'fortran_order': False, 'shape': (2, 3), }",
                by_row.into_iter().flat_map(f64::to_le_bytes),
            ),
            npy_file(
                "{'descr': '>f4', 'fortran_order': True, 'shape': (2, 3), }",
                by_column.into_iter().flat_map(f32::to_be_bytes),
            ),
        ] {
            let matrix = parse(&bytes).unwrap();
            assert_eq!((matrix.rows, matrix.columns), (2, 3));
            assert_eq!(matrix.into_row_major(), by_row);
        }
    }

    #[test]
    fn a_symmetric_file_is_mirrored() {
        for body in
            ["array real symmetric\n2 2\n1\n2\n3", "coordinate real symmetric\n2 2 3\n1 1 1\n2 1 2\n2 2 3"]
        {
            let matrix = parse(format!("%%MatrixMarket matrix {body}").as_bytes()).unwrap();
            assert_eq!(matrix.into_row_major(), [1.0, 2.0, 2.0, 3.0]);
        }
    }

    #[test]
    fn a_damaged_file_says_where() {
        let huge = npy_file("{'descr': '<f8', 'fortran_order': False, 'shape': (99999999, 999999), }", []);
        for (bytes, expected) in [
            (&b"1,2\n3"[..], "line 2 has 1 numbers"),
            (b"1,2\n#DIV/0!,4", "line 2: \"#DIV/0!\" is not a number"),
            (b"1,2\n3,nan", "line 2: NaN is not finite"),
            (b"a,b\n1,2", "no header"),
            (b"", "no numbers"),
            (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 1", "line 3: not an entry"),
            (&huge, "too short"),
        ] {
            let message = parse(bytes).unwrap_err().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn what_parses_has_the_shape_it_claims(
            banner in "(%%MatrixMarket matrix (array|coordinate) real (general|symmetric|skew-symmetric)\n)?",
            body in "([0-3]( [0-3]){0,2}\n){0,7}",
        ) {
            if let Ok(matrix) = parse(format!("{banner}{body}").as_bytes()) {
                prop_assert_eq!(matrix.rows * matrix.columns, matrix.into_row_major().len());
            }
        }
    }
}
