//! The tokens by which a server knows the NTS pools that it has joined.

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

/// Only digests are kept, so that comparing takes the same time whatever a token's length.
#[derive(Clone, Default)]
pub struct PoolTokens(Vec<[u8; 32]>);

impl PoolTokens {
    /// Reads one token a line, apart from blank lines and those that begin with `#`. The error
    /// quotes nothing of `text`.
    pub fn parse(text: &str) -> Result<Self> {
        let mut digests = Vec::new();
        for (line, number) in text.lines().map(str::trim).zip(1usize..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            ensure!(
                line.bytes().all(|byte| byte.is_ascii_graphic()),
                "line {number}: a token is ASCII without spaces; put each on a line of its own"
            );
            digests.push(Sha256::digest(line).into());
        }
        ensure!(
            !digests.is_empty(),
            "it holds no token; add the one that the pool issued, or remove nts.pool_tokens"
        );
        Ok(Self(digests))
    }

    pub fn contain(&self, token: &[u8]) -> bool {
        let digest = Sha256::digest(token);
        let compare = |found: Choice, known: &[u8; 32]| found | known[..].ct_eq(&digest);
        self.0.iter().fold(Choice::from(0), compare).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_tokens_count_and_errors_quote_none() {
        let tokens = PoolTokens::parse("# a pool\n\n one \ntwo").unwrap();
        assert!(tokens.contain(b"one") && tokens.contain(b"two"));
        for other in ["", "on", "one ", "ONE", "# a pool"] {
            assert!(!tokens.contain(other.as_bytes()), "{other}");
        }
        assert!(!PoolTokens::default().contain(b""));
        assert!(PoolTokens::parse("# none").is_err());
        let error = PoolTokens::parse("one\nsecret words")
            .err()
            .unwrap()
            .to_string();
        assert!(error.starts_with("line 2") && !error.contains("secret"));
    }
}
