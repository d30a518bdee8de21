//! Puts XDP and AF_XDP on an interface without harm to the host, for the server and the generator.
//!
//! `facts` asks the kernel what an interface is and offers. From that alone `mode` and
//! `return_path` decide, without I/O, what is safe. `queue` then opens a socket as decided, and
//! `health` judges it while it runs.

pub mod attach;
pub mod facts;
pub mod health;
pub mod mode;
pub mod queue;
pub mod return_path;
pub mod server_program;
