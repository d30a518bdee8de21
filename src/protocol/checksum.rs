//! The Internet checksum. Sums are taken in native byte order, which RFC 1071 allows.

/// An unfolded sum. Only the last of several summed pieces may have an odd length.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let tail = match *rest {
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    };
    let word = |bytes: &[u8; 4]| u64::from(u32::from_ne_bytes(*bytes));
    words.iter().map(word).sum::<u64>() + word(&tail)
}

/// The same for eight bytes that hold `value` in network order.
#[inline(always)]
pub fn sum_of_word(value: u64) -> u64 {
    let word = value.to_be();
    u64::from(word as u32) + (word >> 32)
}

/// The two bytes of the checksum field: zero when the sum covered a correct checksum.
#[inline]
pub fn finish(sum: u64) -> [u8; 2] {
    let sum = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (!((sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16)).to_ne_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_example_of_rfc_1071() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(finish(sum(&bytes)), (!0xddf2u16).to_be_bytes());
        assert_eq!(finish(sum(&bytes[..3])), (!0xf201u16).to_be_bytes());
    }
}
