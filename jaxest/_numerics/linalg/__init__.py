"""Dense and sparse algebra."""
