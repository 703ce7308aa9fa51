//! The bytes that `tcps-load` sends: pseudo-random, so that a misplaced block shows.

use sha2::{Digest, Sha256};

pub const BLOCK: usize = 64 << 10;

/// Shows `each` the first `len` bytes, in blocks.
pub fn blocks<E>(len: u64, mut each: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
    let (mut random, mut block) = (fastrand::Rng::with_seed(len), vec![0; BLOCK.min(len as usize)]);
    for start in (0..len).step_by(BLOCK) {
        random.fill(&mut block);
        each(&block[..(len - start).min(BLOCK as u64) as usize])?;
    }
    Ok(())
}

/// What `tcps-load` prints when it has received bytes.
pub fn receipt(len: u64, digest: Sha256) -> String {
    let hex: String = digest.finalize().iter().map(|byte| format!("{byte:02x}")).collect();
    format!("received {len} bytes, sha256 {hex}")
}

/// The receipt for all that `send=len` sends.
pub fn expected(len: u64) -> String {
    let mut digest = Sha256::new();
    let Ok(()) = blocks::<std::convert::Infallible>(len, |block| {
        digest.update(block);
        Ok(())
    });
    receipt(len, digest)
}
