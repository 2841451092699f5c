"""What is kept only so that programs and files of earlier releases still work. The core never imports it."""
