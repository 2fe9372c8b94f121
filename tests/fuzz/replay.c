/* Runs a fuzz target on the files named on the command line. */
#include <stdio.h>
#include <stdlib.h>

#include "gateway/base/file.h"
#include "tests/fuzz/fuzz.h"

int main(int argc, char **argv)
{
    for (int i = 1; i < argc; i++) {
        size_t size;
        char *data = file_read(argv[i], 1 << 24, &size);
        if (!data) {
            perror(argv[i]);
            return 1;
        }
        LLVMFuzzerTestOneInput((const uint8_t *)data, size);
        free(data);
    }
    printf("replayed %d\n", argc - 1);
    return 0;
}
