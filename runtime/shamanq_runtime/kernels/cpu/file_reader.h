/* Threads that read parts of one file, so that the disk has several requests at a time. */
#ifndef SQ_FILE_READER_H
#define SQ_FILE_READER_H

#include <stddef.h>
#include <stdint.h>

enum { DISK_BLOCK = 4096 }; /* a direct read's address, offset and size are multiples of it */

typedef struct {
    uint8_t *into;
    int64_t offset;
    size_t size;
    size_t needed; /* less than `size` may come at the file's end */
} file_read;

typedef struct file_reader file_reader;

file_reader *file_reader_new(int descriptor);
void file_reader_free(file_reader *reader);

/* Begin these reads, in their order. All earlier ones must have been awaited. */
void begin_reads(file_reader *reader, file_read *reads, int count);
/* Wait for all of them. Returns -1 if any has failed. */
int await_reads(file_reader *reader);

#endif
