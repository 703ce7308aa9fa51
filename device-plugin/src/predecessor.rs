//! Lets a new plugin start beside the one that it replaces.
//!
//! The kubelet rejects a pod for good if no plugin offers its resource at that moment. So a rollout starts
//! the new plugin first, and that takes over as soon as the old one's sockets close.

use std::path::PathBuf;

use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;

/// Returns once nothing listens on these.
pub async fn wait(sockets: &[PathBuf]) {
    for socket in sockets {
        while let Ok(mut connection) = UnixStream::connect(socket).await {
            eprintln!("waiting for the plugin that has {} to end", socket.display());
            while connection.read(&mut [0; 256]).await.is_ok_and(|len| len > 0) {}
        }
    }
}
