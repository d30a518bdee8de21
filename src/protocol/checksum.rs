//! The Internet checksum of IPv4 and UDP (RFC 1071).
//!
//! A checksum is built from partial sums, which can be added in any order, and is folded to 16 bits
//! once, by [`finish`]. The sums are taken in native byte order, 32 bits at a time: RFC 1071
//! section 2 shows that neither changes the result.

/// The partial sum of `bytes`. Of the pieces of one packet, only the last may have an odd length.
#[inline]
pub fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let padded_rest = match *rest {
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    };
    let value = |word: &[u8; 4]| u64::from(u32::from_ne_bytes(*word));
    words.iter().map(value).sum::<u64>() + value(&padded_rest)
}

/// The partial sum of the eight bytes that hold `value` in network order.
#[inline(always)]
pub fn sum_of_word(value: u64) -> u64 {
    let word = value.to_be();
    u64::from(word as u32) + (word >> 32)
}

/// Folds and complements a sum, giving the two bytes of the checksum field.
#[inline]
pub fn finish(sum: u64) -> [u8; 2] {
    // Adding a number to itself rotated by half its width leaves the ones' complement sum of its
    // two halves, end-around carry included, in the upper half.
    let sum_32 = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    let sum_16 = (sum_32.wrapping_add(sum_32.rotate_left(16)) >> 16) as u16;
    (!sum_16).to_ne_bytes()
}

/// Whether a packet is intact, given a sum that includes its checksum field.
#[inline]
pub fn is_valid(sum: u64) -> bool {
    finish(sum) == [0; 2]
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
